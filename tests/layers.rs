//! The layers of `src/lib.rs` point one way, and so do the files of every folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// The modules that `lib.rs` declares, in its order.
fn layers(src: &Path) -> Vec<String> {
    let name = |line: &str| {
        Some(line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')?.to_owned())
    };
    fs::read_to_string(src.join("lib.rs")).unwrap().lines().filter_map(name).collect()
}

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// The first name of each path that starts with `prefix`, outside comments and unit tests.
fn used_after(prefix: &str, source: &str) -> Vec<String> {
    let lines = source.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    let code: String = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
    let paths = code.split(prefix).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.map(|path| path.trim().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect()).collect()
}

/// For each file or subfolder of a folder, those that it uses. A name that `mod.rs` passes on counts as its file's.
fn uses_within(src: &Path, folder: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path().with_extension(""));
    let members =
        BTreeSet::from_iter(entries.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned()));
    let root = fs::read_to_string(folder.join("mod.rs")).unwrap();
    let home_of = |name: String| {
        let passes_on = |member: &&String| used_after(&format!("use {member}::"), &root).contains(&name);
        members.get(&name).or_else(|| members.iter().find(passes_on)).cloned().unwrap_or_else(|| "mod".into())
    };
    let absolute =
        format!("crate::{}::", folder.strip_prefix(src).unwrap().to_str().unwrap().replace('/', "::"));
    let uses = |member: &String| {
        let mut used = BTreeSet::new();
        for file in files(folder.join(member)) {
            let source = fs::read_to_string(&file).unwrap();
            let depth = file.strip_prefix(folder).unwrap().iter().filter(|part| *part != "mod.rs").count();
            if depth == 0 {
                // What `mod.rs` itself calls or imports, as opposed to passing on.
                let own = root
                    .split(';')
                    .filter(|item| !item.contains("pub use ") && !item.contains("pub(crate) use "))
                    .collect::<Vec<_>>()
                    .join(";");
                used.extend(
                    members
                        .iter()
                        .filter(|other| {
                            [" ", "(", "&"]
                                .iter()
                                .any(|before| !used_after(&format!("{before}{other}::"), &own).is_empty())
                        })
                        .cloned(),
                );
            } else {
                let names = used_after(&"super::".repeat(depth), &source)
                    .into_iter()
                    .chain(used_after(&absolute, &source));
                used.extend(names.filter(|name| name != "super").map(home_of));
            }
        }
        used.remove(member);
        used
    };
    members.iter().map(|member| (member.clone(), uses(member))).collect()
}

/// What is left once everything that uses nothing, or that nothing uses, has been taken away again and again.
fn circles(mut uses: BTreeMap<String, BTreeSet<String>>) -> Vec<String> {
    let is_end = |uses: &BTreeMap<String, BTreeSet<String>>, name: &String| {
        !uses[name].iter().any(|used| uses.contains_key(used))
            || !uses.values().any(|used| used.contains(name))
    };
    while let Some(end) = uses.keys().find(|name| is_end(&uses, name)).cloned() {
        uses.remove(&end);
    }
    uses.into_keys().collect()
}

#[test]
fn no_files_of_a_folder_use_each_other_in_a_circle() {
    let graph =
        |edges: &[(&str, &str)]| edges.iter().map(|&(from, to)| (from.into(), [to.into()].into())).collect();
    assert_eq!(circles(graph(&[("a", "b"), ("b", "c"), ("c", "b"), ("d", "e")])), ["b", "c"]);
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    assert!(uses_within(&src, &src.join("heap"))["small"].contains("shard"));
    let folders =
        BTreeSet::from_iter(files(src.clone()).into_iter().map(|file| file.parent().unwrap().to_owned()));
    for folder in folders.iter().filter(|&folder| *folder != src) {
        assert_eq!(circles(uses_within(&src, folder)), [""; 0], "in {}", folder.display());
    }
}

#[test]
fn each_layer_uses_only_those_before_it() {
    assert_eq!(used_after("crate::", "use crate::{a, b::c};\n// crate::d\ncrate::e::f()"), ["a", "b", "e"]);
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let layers = layers(&src);
    assert!(layers.len() >= 10, "{layers:?}");
    for (index, layer) in layers.iter().enumerate() {
        for file in files(src.join(layer)) {
            for used in used_after("crate::", &fs::read_to_string(&file).unwrap()) {
                assert!(!layers[index + 1..].contains(&used), "{} uses {used}", file.display());
            }
        }
    }
}
