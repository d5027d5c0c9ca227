//! The recipes of the manual, taken from its pages, so that what the guests run is what users read.

use support::workspace_root;

const PAGES: [&str; 2] = ["docs/service.md", "docs/snapshots.md"];

/// Words that only this recipe has. One that no test uses is dead code, which clippy refuses.
#[derive(Clone, Copy)]
pub struct Recipe(&'static str);

macro_rules! recipes {
    ($($name:ident = $words:literal,)*) => {
        $(pub const $name: Recipe = Recipe($words);)*
        const ALL: &[&str] = &[$($words),*];
    };
}

recipes! {
    AFTER_A_CHANGE = "reload-or-restart",
    FSTAB = "/dev/ringcache/data ",
    MOUNT_UNIT = "photos.mount",
    NEEDS_ITS_DATA = "RequiresMountsFor",
    NETWORKED = "networked = true",
    LUKS_ABOVE = "vault.key",
    LUKS_UNDER = "mail.key",
    FORMAT_ON_LUKS = "ringcache format",
    LVM_ABOVE = "global_filter",
    INITRAMFS = "update-initramfs",
    UPGRADE = "dpkg --install",
    LVM_SNAPSHOT = "--name backup",
    FROZEN_SNAPSHOT = "fsfreeze",
    ZFS_SNAPSHOT = "zfs snapshot",
    DRAIN_AT_STOP = "drain-at-stop",
}

/// Each with its language in the first line.
fn blocks() -> Vec<String> {
    let pages = PAGES.map(|page| std::fs::read_to_string(workspace_root().join(page)).unwrap());
    pages.iter().flat_map(|page| page.split("```").skip(1).step_by(2)).map(str::to_owned).collect()
}

/// A script that runs the recipe's commands, or adds its lines to the files that it names.
impl std::fmt::Display for Recipe {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let block = blocks().into_iter().find(|it| it.contains(self.0)).expect(self.0);
        if let Some(commands) = block.strip_prefix("sh\n") {
            return out.write_str(commands);
        }
        for part in block.split("\n# /").skip(1) {
            let (path, lines) = part.trim_end().split_once('\n').unwrap();
            writeln!(out, "add_to /{path} << 'END'\n{lines}\nEND")?;
        }
        Ok(())
    }
}

#[test]
fn every_recipe_of_the_manual_is_one_that_a_guest_runs() {
    let blocks = blocks();
    for words in ALL {
        assert_eq!(blocks.iter().filter(|it| it.contains(words)).count(), 1, "{words}");
    }
    for block in blocks {
        assert!(ALL.iter().any(|words| block.contains(words)), "no test runs:\n{block}");
    }
}
