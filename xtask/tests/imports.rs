//! The direction of imports in `cache-daemon/src`, as docs/architecture.md gives it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// From the top down.
const FLOORS: &str = "cli simulation analysis server telemetry export cluster config host \
    lifecycle engine policy model device runtime text units";
/// Downwards, and still not allowed.
const APART: [(&str, &str); 3] =
    [("analysis", "server"), ("cli", "simulation"), ("simulation", "server")];
/// These reach the outside world only through traits, so that they can be simulated.
const PURE: [&str; 4] = ["lifecycle", "engine", "policy", "model"];
const IMPURE: [&str; 7] =
    ["std::fs", "std::thread", "std::net", "nix::", "libc::", "Instant", "SystemTime"];

type Module = Vec<String>;

/// Each module's code, without its tests and comments.
fn read_modules(folder: &Path, module: Module, found: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner = [module.clone(), vec![name.clone()]].concat();
        if ["tests", "lib", "main"].contains(&&*name) {
            continue;
        } else if path.is_dir() {
            read_modules(&path, inner, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: Vec<&str> = code.filter(|line| !line.trim().starts_with("//")).collect();
            found.insert(if name == "mod" { module.clone() } else { inner }, code.join("\n"));
        }
    }
}

/// Every path that starts with `crate` or `super`, from the root, with one level of braces undone.
fn imports(module: &Module, code: &str) -> Vec<Module> {
    let is_in_path = |it: char| it.is_alphanumeric() || "_:".contains(it);
    let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
    let mut paths = Vec::new();
    for (start, _) in starts.filter(|(start, _)| !code[..*start].ends_with(is_in_path)) {
        let (prefix, rest) =
            code[start..].split_at(code[start..].find(|it| !is_in_path(it)).unwrap());
        let group = rest.strip_prefix('{').map_or("", |rest| rest.split('}').next().unwrap());
        for item in group.split(',') {
            let mut path = module.clone();
            for part in format!("{prefix}{}", item.trim()).split("::") {
                match part {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    _ => path.push(part.to_owned()),
                }
            }
            paths.push(path);
        }
    }
    paths
}

fn faults(modules: &BTreeMap<Module, String>) -> BTreeSet<String> {
    let floor = |name: &str| FLOORS.split_whitespace().position(|it| it == name).expect(name);
    let exists = |path: &[String]| modules.keys().any(|module| module.starts_with(path));
    let (mut faults, mut edges) = (BTreeSet::new(), BTreeSet::new());
    for (module, code) in modules {
        let (from, shown) = (&*module[0], module.join("::"));
        for word in IMPURE.iter().filter(|word| PURE.contains(&from) && code.contains(**word)) {
            faults.insert(format!("{shown} uses {word}"));
        }
        for path in imports(module, code) {
            if floor(&path[0]) < floor(from) || APART.contains(&(from, &path[0])) {
                faults.insert(format!("{shown} imports {}", path[0]));
            }
            let depth = module.iter().zip(&path).take_while(|(one, other)| one == other).count();
            if depth < module.len().min(path.len()) && exists(&path[..=depth]) {
                edges.insert((module[..=depth].join("::"), path[..=depth].join("::")));
            }
        }
    }
    // What is left once no import starts or ends a chain lies on a cycle.
    let mut count = usize::MAX;
    while edges.len() < count {
        count = edges.len();
        let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        edges.retain(|(from, to)| targets.contains(from) && sources.contains(to));
    }
    faults.extend(edges.iter().map(|(from, to)| format!("cycle: {from} imports {to}")));
    faults
}

fn source() -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    read_modules(&support::workspace_root().join("cache-daemon/src"), Vec::new(), &mut modules);
    modules
}

#[test]
fn imports_point_down_and_form_no_cycle() {
    assert_eq!(faults(&source()), BTreeSet::new());
}

#[test]
fn the_check_finds_each_kind_of_fault() {
    let mut modules = source();
    let code = "use crate::host::file; use super::{attach, cache}; use std::fs;";
    *modules.get_mut(&vec!["lifecycle".to_owned(), "identity".to_owned()]).unwrap() += code;
    let faults = faults(&modules);
    for fault in [
        "lifecycle::identity imports host",
        "lifecycle::identity uses std::fs",
        "cycle: lifecycle::identity imports lifecycle::cache",
    ] {
        assert!(faults.contains(fault), "{fault}: {faults:#?}");
    }
}
