//! `--html` and the daemon's page, in a real browser.

use serde_json::{Value, json};
use support::{Browser, Host, MIB, Run, eventually, http_get, mentions, needs_root};

use crate::observe::{disk, fio};

const MARKUP: &str = "</h2><img src=x onerror=alert(1)><script>'&amp;\"";

/// What a reader would see, in one look, as the live page may reload between two.
const LOOK: &str = "(() => {
    const all = selector => [...document.querySelectorAll(selector)];
    const box = it => it.getBoundingClientRect();
    const isCut = it => box(it).left < box(it.closest('svg')).left || box(it).right > box(it.closest('svg')).right;
    return {
        text: document.body.innerText,
        names: all('.disk h2').map(it => it.textContent),
        command: all('pre').map(it => it.textContent),
        drawn: all('.disk figure').filter(it => [...it.querySelectorAll('polyline')].some(line => box(line).width > 100)).length,
        rows: all('#disks a').map(it => it.textContent),
        sections: all('section[id]').map(it => it.id),
        hot: all('#map svg').map(map => [0, 1].map(row => [...map.querySelectorAll(`.row-${row}`)].map(it => it.x.baseVal.value))),
        columns: new Set(all('figure').map(it => box(it).left)).size,
        faults: {
            overflow: document.documentElement.scrollWidth > document.documentElement.clientWidth,
            cutLabels: all('svg text').filter(isCut).length,
            scrolls: all('#disks .scroll').filter(it => it.scrollWidth > it.clientWidth).length,
            foreign: all('script, img, iframe, object').length,
            fetched: performance.getEntriesByType('resource').length,
        },
    };
})()";

/// Checks the page wide and narrow, and returns what it shows.
fn look(browser: &mut Browser, url: &str) -> Value {
    let [wide, _] = [(1280, 2), (360, 1)].map(|(width, columns)| {
        browser.open(url, width);
        let seen = browser.evaluate(LOOK);
        let none =
            json!({"overflow": false, "cutLabels": 0, "scrolls": 0, "foreign": 0, "fetched": 0});
        assert_eq!((&seen["faults"], &seen["columns"]), (&none, &json!(columns)), "at {width}");
        seen
    });
    wide
}

#[test]
fn a_report_is_one_page_that_fits_any_window_and_keeps_names_as_text() {
    let host = Host::new();
    let (cell, long) = (format!("\"{}\"", MARKUP.replace('"', "\"\"")), "w".repeat(300));
    let row = |n: u64| {
        let (op, disk) = (["R", "R", "W"][n as usize % 3], [&cell, &long][n as usize % 2]);
        format!("{},{op},{},65536,{disk},{disk}\n", n * 1_000_000, n * 7 % 40 * 3 * MIB)
    };
    let rows: String = (0..1200).map(row).collect();
    host.write("t.csv", format!("time_us,op,offset,length,disk,category\n{rows}"));
    let report = host.ringcache("analyze t.csv --json --html page.html").json();

    let seen = look(&mut Browser::start(), &format!("file://{}", host.path("page.html").display()));
    assert_eq!((&seen["names"], &seen["drawn"]), (&json!([MARKUP, long]), &json!(8)));
    assert_eq!(seen["command"][0], report["advice"]["command"]);
    let category = format!("{MARKUP}/random/large");
    let policy = report["disks"][0]["admission"]["categories"][0]["policy"].as_str().unwrap();
    mentions(
        seen["text"].as_str().unwrap(),
        &["would save", "Cost by cache size", &category, policy],
    );
}

#[test]
fn the_page_replaces_an_older_page_and_nothing_else() {
    let host = Host::new();
    let trace = "time_us,op,offset,length\n0,R,0,512\n";
    host.write("t.csv", trace);
    for _ in 0..2 {
        host.ringcache("analyze t.csv --html page.html").succeeds();
    }
    let before = host.files();
    for (flags, cause) in [
        ("--html t.csv t.csv", "left alone"),
        ("t.csv --html none/page.html", "cannot write"),
        ("none.csv --html new.html", "check the path"),
    ] {
        let run = host.ringcache(&format!("analyze {flags}")).finished();
        assert_eq!((run.status.code(), &*run.stdout), (Some(1), ""));
        mentions(&run.stderr, &[cause]);
    }
    assert_eq!(host.files(), before);
}

#[test]
fn the_daemon_serves_the_page_live() {
    needs_root!();
    let host = Host::new();
    let watched = disk(&host, "watched");
    host.sparse_file("a.img", 64 * MIB);
    let flags =
        format!("--disk a=a.img --cache cache --cache-size 16M --probe on --watch {watched}");
    let daemon = host.start(&flags);
    let page = || http_get(&daemon.address("http"), "/").expect("the page is served");
    assert!(page().contains("no reads or writes") && !page().contains("Miss ratio by"));

    fio(watched.path(), "--rw=read --bs=64k --size=8m --loops=2");
    let (mut client, mut random) = (daemon.connect("a"), fastrand::Rng::with_seed(1));
    assert!(eventually(|| {
        (0..200).for_each(|_| drop(client.read(random.u64(..4000) * 4096, 4096).unwrap()));
        page().split_once("class=disk").unwrap().1.matches("<svg").count() == 8
            && page().contains("Policies")
    }));
    let seen = look(&mut Browser::start(), &format!("http://{}/", daemon.address("http")));
    assert_eq!((&seen["names"], &seen["drawn"]), (&json!(["a", watched.name()]), &json!(8)));
    let text = seen["text"].as_str().unwrap();
    mentions(text, &["write-through", "random/small", "plus flash wear", "256 reads (16 MiB)"]);
    daemon.stop();
}

#[test]
fn the_live_page_opens_with_a_row_for_each_of_24_disks_and_leads_to_each() {
    let host = Host::new();
    let names: Vec<String> = (0..24).map(|nth| format!("shelf-1-bay-{nth:02}")).collect();
    let disk =
        |name: &String| format!("--disk {name}={} ", host.sparse_file(name, 128 * MIB).display());
    let disks: String = names.iter().map(disk).collect();
    let daemon =
        host.start(&format!("{disks} --cache cache --cache-size 256M --admission on-miss"));
    let url = format!("http://{}/", daemon.address("http"));
    let mut clients: Vec<_> = names.iter().map(|name| daemon.connect(name)).collect();
    assert!(eventually(|| {
        // Each disk is hot in another of its 128 parts.
        (0..)
            .zip(&mut clients)
            .for_each(|(nth, client)| drop(client.read(nth * 5 * MIB, MIB / 4).unwrap()));
        let page = http_get(&daemon.address("http"), "/").unwrap();
        page.matches("<polyline").count() == 5
            && page.matches("<rect").count() == 48
            && page.contains("id=owners")
    }));
    let mut browser = Browser::start();
    let seen = look(&mut browser, &url);
    assert_eq!(seen["sections"], json!(["disks", "history", "owners", "map", "sizes"]));
    assert_eq!((&seen["rows"], &seen["names"]), (&json!(names), &json!([])));
    assert_eq!(seen["hot"], json!(Vec::from_iter((0..24).map(|nth| [[5 * nth], [5 * nth]]))));

    let link = browser.evaluate("document.querySelectorAll('#disks a')[7].href");
    let seen = look(&mut browser, link.as_str().unwrap());
    assert_eq!((&seen["rows"], &seen["names"]), (&json!([names[7]]), &json!([names[7]])));
}
