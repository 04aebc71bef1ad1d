//! The headers under `include/` are what cbindgen makes of the Rust source.
//!
//! `make headers` runs this test with `POLYMALLOC_WRITE_HEADERS` set, which rewrites them.

use std::path::Path;
use std::{env, fs};

struct Header {
    /// Below `include/`.
    path: &'static str,
    /// Below `src/`. Their exported functions, the types those use and their `pub` constants are declared.
    sources: &'static [&'static str],
    /// C that has no Rust counterpart.
    macros: Option<&'static str>,
}

/// The system's declarations must come before the macros, which would garble them.
const FIRST_FIT_MACROS: &str = "#include <malloc.h>
#include <stdlib.h>

#define malloc(x) first_fit_malloc((x), __FILE__, __LINE__)
#define free(x) first_fit_free((x), __FILE__, __LINE__)";

const HEADERS: &[Header] = &[
    Header { path: "polymalloc.h", sources: &["abi/polymalloc.rs", "report/statistics.rs"], macros: None },
    Header { path: "polymalloc/bitmap_buddy.h", sources: &["abi/courses/bitmap_buddy.rs"], macros: None },
    Header { path: "polymalloc/buckets.h", sources: &["abi/courses/buckets.rs"], macros: None },
    Header {
        path: "polymalloc/buddy_slab.h",
        sources: &["abi/courses/buddy_slab.rs", "courses/buddy_slab.rs"],
        macros: None,
    },
    Header {
        path: "polymalloc/first_fit.h",
        sources: &["abi/courses/first_fit.rs", "courses/first_fit.rs"],
        macros: Some(FIRST_FIT_MACROS),
    },
    Header {
        path: "polymalloc/pools.h",
        sources: &["abi/courses/pools.rs", "courses/pools.rs"],
        macros: None,
    },
];

fn generate(root: &Path, header: &Header) -> String {
    let mut config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    config.include_guard = Some(header.path.to_uppercase().replace(['/', '.'], "_"));
    config.after_includes = header.macros.map(str::to_owned);
    let mut builder = cbindgen::Builder::new().with_config(config);
    for source in header.sources {
        builder = builder.with_src(root.join("src").join(source));
    }
    let mut text = Vec::new();
    builder.generate().unwrap().write(&mut text);
    String::from_utf8(text).unwrap()
}

#[test]
fn headers_match_the_source() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for header in HEADERS {
        let path = root.join("include").join(header.path);
        let generated = generate(root, header);
        let stored = fs::read_to_string(&path).unwrap_or_default();
        if stored != generated {
            let may_write = env::var_os("POLYMALLOC_WRITE_HEADERS").is_some();
            assert!(may_write, "include/{} is out of date: run `make headers`", header.path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, generated).unwrap();
        }
    }
}
