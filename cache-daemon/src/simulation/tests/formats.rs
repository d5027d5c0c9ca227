//! Caches that each format's first version has written.

use super::Host;
use super::three_bays::{self, Daemon};
use crate::device::Zeroing;
use crate::device::simulated::Medium;
use crate::engine::format::layout::{Format, Layout};
use crate::engine::format::metadata;
use crate::engine::settings::Mode;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::policy::plan::Policy;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::clients::Client;
use crate::simulation::fuzzing::commit_pages;
use crate::simulation::rig::CACHE_LATENCY_NS;
use crate::units::{KIB, MIB};

/// What the images in `fixtures/` went through, each a cache followed by its disk. The checker
/// learns from it what they must hold, so it must never change.
async fn fixture_history(client: Client) {
    client.read(0..512 * KIB).await.unwrap();
    for round in 0..3 {
        client.write(0..384 * KIB, false).await.unwrap();
        client.read(round * 64 * KIB..640 * KIB).await.unwrap();
    }
    client.zero(8 * KIB + 512..40 * KIB, Zeroing::MayFree, false).await.unwrap();
    client.write(700 * KIB + 1024..720 * KIB + 512, false).await.unwrap();
    client.write(MIB..MIB + 512, false).await.unwrap();
    client.flush().await.unwrap();
}

/// The image of format 2 went on to zeroes of each sort, and ends in commit pages.
async fn format_2_history(client: Client) {
    fixture_history(client.clone()).await;
    client.zero(800 * KIB..900 * KIB, Zeroing::Discard, false).await.unwrap();
    client.drain().await.unwrap();
    client.zero(100 * KIB + 512..200 * KIB, Zeroing::KeepAllocated, false).await.unwrap();
    client.zero(300 * KIB..400 * KIB, Zeroing::Discard, false).await.unwrap();
    for start in [120 * KIB + 512, 500 * KIB, 304 * KIB] {
        client.write(start..start + 2 * KIB, true).await.unwrap();
    }
}

fn restored(image: &[u8], seed: u64, history: impl AsyncFnOnce(Client) + 'static) -> Host {
    let host = Host::new(MIB, MIB + 512, 1);
    host.serve(Mode::WriteBack, history);
    let both = zstd::decode_all(image).unwrap();
    for (medium, image) in host.rig.media().zip([&both[..MIB as usize], &both[MIB as usize..]]) {
        *medium.borrow_mut() = Medium::new(image.to_vec(), 512, CACHE_LATENCY_NS, seed);
    }
    host.rig.folder.contents().files.clear();
    host
}

fn in_format_1(seed: u64) -> Host {
    restored(include_bytes!("../../../fixtures/format-1.img.zst"), seed, fixture_history)
}

fn expect_whole(host: &Host, cached_bytes: u64, dirty_bytes: u64) {
    host.serve(Mode::WriteBack, async move |client| {
        let (client, stats) = (Client { is_strict: true, ..client.clone() }, client.volume.stats());
        assert_eq!(
            (stats.cached_bytes.get(), stats.dirty_bytes.get()),
            (cached_bytes, dirty_bytes)
        );
        client.read_all().await.unwrap();
        client.drain().await.unwrap();
    });
}

#[test]
fn a_cache_in_format_1_migrates_warm_and_with_its_dirty_data_wherever_the_power_fails() {
    let mut formats = Vec::new();
    for steps in 0.. {
        let (host, mut executor) = (in_format_1(steps), VirtualExecutor::default());
        let (rig, runtime, layout) = (host.rig.clone(), executor.runtime(), host.layout);
        let (settings, mut steps) = (host.settings(Mode::WriteBack), 0..steps);
        let start =
            async move { rig.start(&runtime, layout, settings, Policy::OnMiss).await.is_ok() };
        let has_started = executor.run_while(start, || steps.next().is_some());
        drop(executor);
        host.cut_power();
        formats.push(host.rig.is_in_format_1());
        expect_whole(&host, 628 * KIB, 48 * KIB);
        assert!(!host.rig.is_in_format_1());
        if has_started.inspect(|&is_ok| assert!(is_ok)).is_some() {
            break;
        }
    }
    assert!(formats.contains(&true) && formats.last() == Some(&false), "{formats:?}");
}

#[test]
fn a_cache_that_stays_in_format_1_gets_nothing_of_format_2() {
    let host = Host::new(MIB, MIB + 512, 1);
    let host = Host { layout: Layout { format: Format::One, ..host.layout }, ..host };
    host.serve(Mode::WriteBack, format_2_history);
    let cache = &host.rig.cache.borrow().visible;
    assert!(host.rig.is_in_format_1());
    assert!(commit_pages(cache, &host.layout).is_empty());
}

#[test]
fn a_cache_in_format_2_opens_with_its_dirty_data() {
    let host = restored(include_bytes!("../../../fixtures/format-2.img.zst"), 1, format_2_history);
    // The image has no state folder, so its record must not remember a note.
    let offsets = host.layout.record_offsets(0);
    let mut record = host.rig.cache.borrow().visible[offsets[0] as usize..][..512].to_vec();
    record[432..440].fill(0);
    metadata::seal(&mut record, host.layout.cache_id, offsets[0]);
    offsets
        .iter()
        .for_each(|&at| host.rig.cache.borrow_mut().write_around(at as usize, &record, true));
    expect_whole(&host, 420 * KIB, 24 * KIB);
}

/// What a mirror of 8 MiB went through for its image, which holds both members, the disk, and the
/// state folder as JSON. It ends with dirty data, and must never change.
async fn resized_mirror_history(it: &Daemon, size_bytes: u64) {
    it.missed_bytes(7 * MIB).await;
    let request = CacheRequest { size_bytes: Some(size_bytes), ..CacheRequest::default() };
    it.change(request).await.unwrap();
    it.missed_bytes(9 * MIB).await;
    it.hold_dirty_data().await;
}

#[test]
fn either_member_of_a_resized_mirror_opens_with_its_dirty_data() {
    let images: [(u64, &[u8], u64); 2] = [
        (12 * MIB, include_bytes!("../../../fixtures/format-2-grown-mirror.img.zst"), 6264 * KIB),
        (5 * MIB, include_bytes!("../../../fixtures/format-2-shrunk-mirror.img.zst"), 4032 * KIB),
    ];
    for (size_bytes, image, cached_bytes) in images {
        for bay in [0, 1] {
            let host = three_bays::host(1);
            let history = async move |it: &Daemon| resized_mirror_history(it, size_bytes).await;
            three_bays::serve(&host, &[0, 1], None, history).unwrap();
            let media = [&host.rig.cache, &host.rig.more_caches[0], &host.rig.drives[0].medium];
            let image = zstd::decode_all(image).unwrap();
            let mut rest = &image[..];
            for medium in media {
                let stored = rest.split_off(..medium.borrow().visible.len()).unwrap();
                medium.borrow_mut().write_around(0, stored, true);
            }
            host.rig.folder.contents().files = serde_json::from_slice(rest).unwrap();
            host.rig.wanted.borrow_mut().size_bytes = Some(size_bytes);
            let open = async move |it: &Daemon| {
                let stats = it.disk.volume.stats();
                assert_eq!(stats.cached_bytes.get(), cached_bytes);
                it.client.read_all().await.unwrap();
                it.client.drain().await.unwrap();
                stats.cleaned_bytes.get()
            };
            assert_eq!(three_bays::serve(&host, &[bay], None, open), Ok(512 * KIB));
        }
    }
}

#[test]
fn a_feature_that_is_not_known_is_refused_with_nothing_written() {
    let host = Host::new(MIB, MIB, 1);
    host.serve(Mode::WriteBack, async |client| client.write(0..4096, true).await.unwrap());
    let mut superblock = host.rig.cache.borrow().visible[..512].to_vec();
    superblock[64] = 2;
    metadata::seal(&mut superblock, 0, 0);
    host.rig.cache.borrow_mut().write_around(0, &superblock, true);
    let before = host.rig.cache.borrow().visible.clone();
    assert!(host.refusal().contains("with a feature that this ringcache does not know"));
    assert!(host.rig.cache.borrow().visible == before);
}
