//! What the fuzz target for a guest's requests runs. It panics if its input breaks the device.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use nix::sys::memfd::{MFdFlags, memfd_create};

use super::fuzzing::{SETTINGS, blank_rig, check_agreement, layout, run};
use crate::export::vhost::device::Device;
use crate::export::vhost::memory::Region;
use crate::export::vhost::queue::{Placement, Queue};
use crate::policy::plan::Policy;
use crate::units::KIB;

/// The guest has two regions that touch, and a third beyond a gap.
const REGION_BYTES: u64 = 16 * KIB;
const REGIONS: [u64; 3] = [0, REGION_BYTES, 3 * REGION_BYTES];
const PLACEMENT: Placement = Placement { size: 16, addresses: [0x40, 0x10, 0x400], base: 0 };
/// A request can write to its own queue, and so make more without end.
const MAX_BATCHES: u32 = 8;

/// The start of a guest's memory, with a write, a read, a write of zeroes, a flush and a request for
/// the serial number, which has an indirect table.
fn sound_requests() -> Vec<u8> {
    let descriptor = |address: u64, length: u64, flags: u64, next: u64| {
        [address, length | flags << 32 | next << 48]
    };
    let mut words: Vec<u64> = vec![0, 0, 5 << 16 | 3 << 48, 6 | 8 << 16 | 10 << 32, 0, 0, 0, 0];
    words.extend(
        [
            descriptor(0x140, 16, 1, 1),
            descriptor(REGION_BYTES - 512, 8192, 1, 2),
            descriptor(0x300, 1, 2, 0),
            descriptor(0x150, 16, 1, 4),
            descriptor(REGIONS[2], 4096, 3, 5),
            descriptor(0x301, 1, 2, 0),
            descriptor(0x160, 32, 1, 7),
            descriptor(0x302, 1, 2, 0),
            descriptor(0x180, 16, 1, 9),
            descriptor(0x303, 1, 2, 0),
            descriptor(0x120, 32, 4, 0),
            [0, 0],
            [0, 0],
            [0, 0],
            descriptor(0x190, 16, 1, 1),
            descriptor(0x304, 21, 2, 0),
        ]
        .concat(),
    );
    words.extend([1, 3, 0, 8, 13, 0, 16, 24, 4, 0, 8, 0]);
    words.into_iter().flat_map(u64::to_le_bytes).collect()
}

/// `input` is how the guest's memory differs from a queue of sound requests. Whatever it holds, cache
/// and disk must agree. Returns how many requests have reached the volume and succeeded.
pub fn vhost_requests(input: &[u8]) -> u64 {
    let mut image = sound_requests();
    image.resize(REGIONS.len() * REGION_BYTES as usize, 0);
    image[KIB as usize * 2..].fill(0x5a);
    image.iter_mut().zip(input).for_each(|(byte, change)| *byte ^= change);
    let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC).expect("there is memory"));
    file.write_all_at(&image, 0).expect("there is memory");
    let (rig, has_event_index) = (blank_rig(), input.len() % 2 == 1);
    let succeeded = Rc::new(std::cell::Cell::new(0));
    let count = succeeded.clone();
    run(async move |runtime| {
        let started = rig.start(&runtime, layout(), SETTINGS, Policy::OnWrite).await;
        let volume = started.expect("a blank cache starts").volume.clone();
        let device = Device::new(volume.clone());
        for (index, address) in (0..).zip(REGIONS) {
            let place = [address, REGION_BYTES, address, index * REGION_BYTES];
            let region = Region::map(file.try_clone().expect("there are descriptors"), place);
            region.and_then(|it| device.memory.borrow_mut().add(it)).expect("it can be mapped");
        }
        let queue = Queue::start(&device.memory.borrow(), PLACEMENT, has_event_index, None);
        device.kick(&Rc::new(queue.expect("the queue is in its memory")));
        for _ in 0..MAX_BATCHES {
            device.take_requests();
            device.idle().await;
        }
        count.set(volume.stats().requests.iter().map(|it| it.count() - it.errors.get()).sum());
        check_agreement(&rig, &volume).await;
    });
    succeeded.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_change_to_a_guests_queue_causes_a_panic_or_a_wrong_byte() {
        assert_eq!(vhost_requests(&[]), 4);
        let mut random = fastrand::Rng::with_seed(1);
        let counts = [(); 400].map(|()| {
            let mut input: Vec<u8> = vec![0; sound_requests().len() + random.usize(..2)];
            for _ in 0..random.u8(1..6) {
                let place = random.usize(..input.len());
                input[place] = random.u8(..) >> random.u8(..8);
            }
            vhost_requests(&input)
        });
        assert!((0..=4).all(|count| counts.contains(&count)), "{counts:?}");
    }
}
