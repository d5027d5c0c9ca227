//! Which record is a disk's: after a move, beside a twin, and where it has two.

use super::*;
use crate::engine::format::record::Record;
use crate::lifecycle::decision::{DirtyChoice, Refusal};
use crate::lifecycle::identity::{Configured, Identity};
use crate::lifecycle::request::AttachRequest;
use crate::simulation::rig::equip;

/// Serves the drive as this disk until a power cut, and makes a block dirty if it has a cache.
/// Returns whether it had dirty data before, or `None` if it was refused.
fn serve_as(
    host: &Host,
    name: &str,
    identity: &Identity,
    choice: Option<DirtyChoice>,
) -> Option<bool> {
    let (rig, layout, mut executor) = (host.rig.clone(), host.layout, VirtualExecutor::default());
    let mode = if rig.has_cache.get() { Mode::WriteBack } else { Mode::WriteThrough };
    let (runtime, settings) = (executor.runtime(), host.settings(mode));
    rig.drives[0].name.replace(name.to_owned());
    rig.drives[0].identity.replace(identity.clone());
    let (name, identity) = (name.to_owned(), Some(identity.clone()));
    let choices = choice.map(|it| (name.clone(), it)).into_iter().collect();
    let mut disks = vec![Configured { name, has_kernel_name: false, identity, cache_at: None }];
    let life = async move {
        let local = rig.open(&runtime, layout, &mut disks, &choices).await?;
        let request = AttachRequest { choice, ..rig.request(&runtime, &rig.drives[0], settings) };
        let disk = local.attach(request, || equip(settings, Policy::OnMiss), |_| ()).await?;
        let had_dirty_data = disk.volume.health().has_dirty_data();
        Client::new(&rig, &disk.volume).write(0..4096, true).await.unwrap();
        anyhow::Ok(had_dirty_data)
    };
    let served = executor.run(life).unwrap();
    host.cut_power();
    served.inspect_err(|error| assert!(error.is::<Refusal>(), "{error:#}")).ok()
}

#[test]
fn a_twin_takes_neither_the_log_nor_the_notes_of_its_origin() {
    let host = Host::new(8 * MIB, MIB, 1);
    let origin = Identity::new("file:1", None);
    let twin = Identity::new("file:1 on 2", Some("file:1"));
    assert_eq!(serve_as(&host, "origin", &origin, None), Some(false));
    assert_eq!(serve_as(&host, "origin", &twin, None), None);
    assert_eq!(serve_as(&host, "twin", &twin, None), Some(false));
    assert_eq!(serve_as(&host, "twin", &twin, None), Some(true));
    assert_eq!(serve_as(&host, "origin", &origin, None), Some(true));
}

#[test]
fn dirty_data_is_missed_after_a_move_and_stays_given_up_after_the_move_back() {
    let first = Identity::new("wwid:1 at usb 1", Some("wwid:1"));
    for second in [Identity::new("wwid:1 at usb 2", Some("wwid:1")), Identity::new("wwid:1", None)]
    {
        let host = Host::new(8 * MIB, MIB, 1);
        assert_eq!(serve_as(&host, "data", &first, None), Some(false));
        host.rig.has_cache.set(false);
        assert_eq!(serve_as(&host, "data", &second, None), None);
        assert_eq!(serve_as(&host, "data", &second, Some(DirtyChoice::Discard)), Some(false));
        host.rig.has_cache.set(true);
        assert_eq!(serve_as(&host, "data", &first, None), None);
    }
}

#[test]
fn a_note_that_was_put_back_does_not_choose_a_free_record_over_dirty_data() {
    let (host, identity) = (Host::new(8 * MIB, MIB, 1), Identity::new("wwid:1", None));
    assert_eq!(serve_as(&host, "data", &identity, None), Some(false));
    let (mut executor, layout) = (VirtualExecutor::default(), host.layout);
    let device = host.rig.cache_device(&executor.runtime());
    let leave_free_copy = async move {
        let record = Record::read(&device, &layout, 0).await.unwrap().unwrap();
        assert_eq!(record.name, "data");
        record.freed().write(&device, &layout, 1).await.unwrap();
    };
    executor.run(leave_free_copy).unwrap();
    let older_notes = host.rig.folder.contents().files.clone();
    for _ in 0..2 {
        assert_eq!(serve_as(&host, "data", &identity, None), Some(true));
    }
    host.rig.folder.contents().files = older_notes;
    assert_eq!(serve_as(&host, "data", &identity, None), None);
}
