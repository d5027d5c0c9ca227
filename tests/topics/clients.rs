//! Real NBD clients, and a real filesystem.

use std::fs;

use support::{Host, KIB, MIB, Mount, NbdDevice, Process, Run, mentions, needs_root, noise};

/// Runs a check on each of two exports at once, one over a unix socket and one over TCP, then the
/// other way round. It gets the export's name and URI.
fn on_each_export(check: impl Fn(&Host, &str, &str) + Sync) {
    let host = Host::new();
    host.write("a.img", noise(1, 16 * MIB));
    host.write("b.img", noise(2, 16 * MIB));
    let daemon = host.start(
        "--disk a=a.img --disk b=b.img --cache cache.img --cache-size 8M --admission on-write \
         --nbd unix:nbd.sock --nbd 127.0.0.1:0",
    );
    host.control("set b --mode write-back").succeeds();
    for [local, remote] in [["a", "b"], ["b", "a"]] {
        std::thread::scope(|scope| {
            scope.spawn(|| check(&host, local, &format!("nbd+unix:///{local}?socket=nbd.sock")));
            check(&host, remote, &format!("nbd://{}/{remote}", daemon.address("nbd")));
        });
    }
    daemon.stop();
}

#[test]
fn nbdinfo_lists_the_exports_and_what_they_can_do() {
    on_each_export(|host, name, uri| {
        let export = &host.tool("nbdinfo --json").arg(uri).json()["exports"][0];
        assert_eq!(export["export-name"], name);
        assert_eq!(export["export-size"], 16 * MIB);
        assert_eq!(export["block_size_minimum"], 512);
        assert_eq!(export["block_size_maximum"], 32 * MIB);
        for ability in ["can_flush", "can_fua", "can_trim", "can_zero", "can_multi_conn"] {
            assert_eq!(export[ability], true, "{ability}");
        }
        let list = host.tool("nbdinfo --list").arg(uri).succeeds();
        mentions(&list, &["export=\"a\"", "export=\"b\""]);
    });
}

#[test]
fn nbdcopy_copies_in_and_out_over_several_connections() {
    on_each_export(|host, name, uri| {
        let data = noise(uri.len() as u64 + u64::from(name.as_bytes()[0]), 16 * MIB);
        host.write(&format!("{name}.in"), &data);
        let nbdcopy = "nbdcopy --connections=4 --threads=4 --flush";
        host.tool(&format!("{nbdcopy} {name}.in {uri}")).succeeds();
        host.tool(&format!("{nbdcopy} {uri} {name}.out")).succeeds();
        assert!(host.read(&format!("{name}.out")) == data);
    });
}

#[test]
fn qemu_img_converts_a_sparse_image_and_compares_it() {
    on_each_export(|host, name, uri| {
        let source = format!("{name}.in");
        host.sparse_file(&source, 16 * MIB);
        host.write_at(&source, uri.len() as u64 * 100 * KIB, &noise(3, 3 * MIB));
        let compare = format!("qemu-img compare -f raw -F raw {source} {uri}");
        host.tool(&compare).fails_with(1);
        host.tool(&format!("qemu-img convert -n -W -f raw -O raw {source} {uri}")).succeeds();
        host.tool(&compare).succeeds();
    });
}

#[test]
fn qemu_io_reads_back_what_it_wrote_at_any_alignment() {
    on_each_export(|host, _, uri| {
        let steps = [
            "write -P 1 0 1M",
            "write -f -P 2 4000 777",
            "write -z 8704 70k",
            "discard 512k 64k",
            "flush",
            "read -P 1 0 4000",
            "read -P 2 4000 777",
            "read -P 1 4777 3927",
            "read -P 0 8704 70k",
            "read -P 1 576k 448k",
        ];
        let steps = steps.into_iter().flat_map(|step| ["-c", step]);
        host.tool("qemu-io -f raw -d unmap").args(steps).arg(uri).succeeds();
    });
}

#[test]
fn fio_verifies_its_writes_with_many_in_flight() {
    on_each_export(|host, _, uri| {
        let mut fio = host.tool(
            "fio --name=job --ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=16 \
             --numjobs=2 --size=8M --offset_increment=8M --verify=crc32c --verify_fatal=1 \
             --verify_state_save=0 --output-format=json --output=/dev/stderr",
        );
        let finished = fio.arg(format!("--uri={uri}")).finished();
        assert!(finished.status.success(), "{finished:#?}");
        let report: serde_json::Value = serde_json::from_str(&finished.stderr).unwrap();
        for job in report["jobs"].as_array().unwrap() {
            assert!(job["read"]["io_bytes"].as_u64().unwrap() > 7 * MIB, "{job}");
        }
    });
}

#[test]
fn ext4_on_an_export_passes_e2fsck_and_keeps_its_files() {
    needs_root!();
    for mode in ["write-through", "write-back"] {
        let host = Host::new();
        host.sparse_file("a.img", 96 * MIB);
        let flags = format!("--disk a=a.img --cache cache.img --cache-size 16M --mode {mode}");
        let file = |number: u64| host.path(&format!("mnt/{}/{number}", number % 7));
        let contents = |number: u64| noise(number, number * number * 37 % (200 * KIB));
        {
            let daemon = host.start(&flags);
            let export = NbdDevice::attach(&host, "run/nbd.sock", "a");
            let mount = Mount::new_ext4(&host, export.device.path(), "mnt");
            let fio = "fio --name=mnt/db --size=12M --rw=randwrite --bsrange=4k-64k --direct=1 \
                       --fsync=64 --verify=crc32c --verify_state_save=0 --filename=mnt/db";
            let database = Process::spawn(&mut host.tool(fio)).unwrap();
            for number in 0..400 {
                fs::create_dir_all(file(number).parent().unwrap()).unwrap();
                fs::write(file(number), contents(number)).unwrap();
            }
            database.wait().success().unwrap();
            host.tool("sync --file-system mnt").succeeds();
            (0..400).step_by(3).for_each(|number| fs::remove_file(file(number)).unwrap());
            host.tool("sync --file-system mnt").succeeds();
            host.tool("fstrim mnt").succeeds();
            drop((mount, export));
            daemon.kill();
        }
        let daemon = host.start(&flags);
        {
            let export = NbdDevice::attach(&host, "run/nbd.sock", "a");
            host.tool("e2fsck -fn").arg(export.device.path()).succeeds();
            let _mount = Mount::existing(&host, export.device.path(), "mnt");
            for number in 0..400 {
                let expected = (number % 3 != 0).then(|| contents(number));
                assert!(fs::read(file(number)).ok() == expected, "file {number} in {mode}");
            }
        }
        host.control("detach a --disconnect").succeeds();
        host.tool("e2fsck -fn a.img").succeeds();
        daemon.stop();
    }
}
