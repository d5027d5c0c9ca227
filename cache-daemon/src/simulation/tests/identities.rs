//! Which record is a disk's: after a move, beside a twin, and where it has two.

use twox_hash::XxHash3_64;

use super::*;
use crate::engine::format::record::{Generation, Record};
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

fn copy_first_record(host: &Host, to_number: u32, edit: fn(Record) -> Record) {
    let (mut executor, layout) = (VirtualExecutor::default(), host.layout);
    let device = host.rig.cache_device(&executor.runtime());
    let copy = async move {
        let record = Record::read(&device, &layout, 0).await.unwrap().unwrap();
        assert_eq!(record.name, "data");
        edit(record).write(&device, &layout, to_number).await.unwrap();
    };
    executor.run(copy).unwrap();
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
    copy_first_record(&host, 1, |record| record.freed());
    let older_notes = host.rig.folder.contents().files.clone();
    for _ in 0..2 {
        assert_eq!(serve_as(&host, "data", &identity, None), Some(true));
    }
    host.rig.folder.contents().files = older_notes;
    assert_eq!(serve_as(&host, "data", &identity, None), None);
}

#[test]
fn dirty_data_from_a_return_to_version_0_1_0_outranks_a_free_record_of_this_one() {
    let (host, identity) = (Host::new(8 * MIB, MIB, 1), Identity::new("wwid:1", None));
    assert_eq!(serve_as(&host, "data", &identity, None), Some(false));
    copy_first_record(&host, 1, |it| Record {
        generation: Generation { number: 5, id: 55 },
        ..it.freed()
    });
    copy_first_record(&host, 0, |it| Record {
        generation: Generation::default(),
        noted_id: 0,
        ..it
    });
    host.rig.folder.contents().files.clear();
    for _ in 0..2 {
        assert_eq!(serve_as(&host, "data", &identity, None), Some(true));
    }
}

#[test]
fn dirty_data_from_a_return_to_version_0_1_0_is_still_missed_after_a_refusal() {
    let host = Host::new(8 * MIB, MIB, 1);
    let identity = Identity::new("wwid:1 at usb 1", Some("wwid:1"));
    host.rig.has_cache.set(false);
    assert_eq!(serve_as(&host, "data", &identity, None), Some(false));
    for (kind, note) in [
        ("served-by", r#"{"generation":{"number":0,"id":7},"standing":"changed"}"#),
        ("write-back", r#"{"path":"cache","cache_id":7}"#),
    ] {
        let name = format!("{:016x}.{kind}", XxHash3_64::oneshot(b"wwid:1"));
        host.rig.folder.contents().files.insert(name, note.into());
    }
    assert_eq!(serve_as(&host, "data", &identity, None), None);
}

#[test]
fn a_copy_of_a_disk_is_not_given_dirty_data_that_the_disk_has_moved_past() {
    let host = Host::new(8 * MIB, MIB, 1);
    assert_eq!(serve_as(&host, "data", &Identity::new("file:1", None), None), Some(false));
    for note in host.rig.folder.contents().files.values_mut() {
        *note = String::from_utf8_lossy(note).replace("current", "obsolete").into();
    }
    assert_eq!(serve_as(&host, "data", &Identity::new("file:2", None), None), Some(false));
}

#[test]
fn notes_from_before_the_last_attach_do_not_vouch_for_dirty_data() {
    let (host, identity) = (Host::new(8 * MIB, MIB, 1), Identity::new("wwid:1", None));
    assert_eq!(serve_as(&host, "data", &identity, None), Some(false));
    let older_notes = host.rig.folder.contents().files.clone();
    assert_eq!(serve_as(&host, "data", &identity, None), Some(true));
    host.rig.folder.contents().files = older_notes;
    assert_eq!(serve_as(&host, "data", &identity, None), None);
    assert!(serve_as(&host, "data", &identity, Some(DirtyChoice::Keep)).is_some());
}
