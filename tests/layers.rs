//! The layers of `src/lib.rs` point one way.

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

/// The first name of each path that starts at `crate::`, outside comments.
fn used_layers(source: &str) -> Vec<String> {
    let code: String = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.map(|path| path.trim().chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect()).collect()
}

#[test]
fn each_layer_uses_only_those_before_it() {
    assert_eq!(used_layers("use crate::{a, b::c};\n// crate::d\ncrate::e::f()"), ["a", "b", "e"]);
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let layers = layers(&src);
    assert!(layers.len() >= 10, "{layers:?}");
    for (index, layer) in layers.iter().enumerate() {
        for file in files(src.join(layer)) {
            for used in used_layers(&fs::read_to_string(&file).unwrap()) {
                assert!(!layers[index + 1..].contains(&used), "{} uses {used}", file.display());
            }
        }
    }
}
