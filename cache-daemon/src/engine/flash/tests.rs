use futures_util::future::join;

use super::log::{Log, Progress};
use crate::engine::health::Fault;
use crate::policy::plan::Policy;
use crate::simulation::fuzzing::{SETTINGS, blank_rig, layout, run};
use crate::units::SECOND_NS;

#[test]
fn a_broken_invariant_halts_the_disk_and_nothing_more_is_written() {
    let breaches: [fn(&mut Log); 5] = [
        |log| log.mark_durable(Progress::default()),
        |log| log.mark_trusted(log.end_position() + 1),
        |log| log.mark_cleaned(2),
        |log| log.add_spare(log.chain()[0].number),
        |log| _ = log.evict_tail(),
    ];
    for breach in breaches {
        let rig = blank_rig();
        let used = rig.clone();
        run(async move |runtime| {
            let volume = used.start(&runtime, layout(), SETTINGS, Policy::OnMiss).await;
            let volume = volume.unwrap().volume.clone();
            let write = async |bytes| {
                let mut payload = volume.payload(bytes);
                payload.buffer.bytes_mut().fill(7);
                volume.write(payload, true).await
            };
            write(0..8192).await.unwrap();
            volume.read(0..4096).await.unwrap();
            let images = || used.media().map(|it| it.borrow().visible.clone()).collect::<Vec<_>>();
            let before = images();
            // This write is in the log, and waits for the writer, when the breach comes.
            let halt = async { volume.flash().unwrap().change_log(breach) };
            assert!(join(write(8192..12288), halt).await.0.is_err());
            assert!(volume.health().has(Fault::Halted) && volume.health().has_dirty_data());
            assert!(write(0..4096).await.is_err() && volume.flush().await.is_err());
            assert!(!volume.read_from_ram(&(0..4096), |_, _| {}));
            assert!(volume.read(0..4096).await.is_err() && volume.drain(0).await.is_err());
            runtime.sleep(100 * SECOND_NS).await;
            assert!(volume.close().await.flushed.is_err());
            assert!(images() == before);
        });
        run(async move |runtime| {
            let volume = rig.start(&runtime, layout(), SETTINGS, Policy::OnMiss).await;
            let read = volume.unwrap().volume.read(0..8192).await.unwrap();
            assert!(read.buffer.bytes() == [7; 8192]);
        });
    }
}
