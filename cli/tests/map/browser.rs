//! Opens a page in headless Chromium and asks it a question.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

const FLAGS: &[&str] = &[
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1200,1400",
    "--dump-dom",
];

/// Runs `question`, the body of a JavaScript function, in the page and returns its result. Fails if the page
/// threw an error. `None` means that there is no browser and the test is skipped.
pub fn ask(page: &Path, question: &str) -> Option<Value> {
    let installed = |name: &&str| Command::new(name).arg("--version").output().is_ok();
    let Some(browser) = ["chromium", "chromium-browser", "google-chrome"].into_iter().find(installed) else {
        assert!(env::var("POLYMALLOC_NO_SKIP").as_deref() != Ok("1"), "chromium is not installed");
        eprintln!("skipped: chromium is not installed");
        return None;
    };
    let watch = "<head><script>const errors = []; onerror = (message) => errors.push(message);</script>";
    let helpers = include_str!("probe.js");
    let probed = page.with_extension("probed.html");
    let html = fs::read_to_string(page).unwrap().replacen("<head>", watch, 1);
    fs::write(&probed, format!("{html}<script>{helpers}\nreply(() => {{ {question} }});</script>")).unwrap();

    let mut command = Command::new("timeout");
    command.args(["120", browser]).args(FLAGS);
    command.arg(format!("--user-data-dir={}", page.with_extension("profile").display()));
    // Chromium refuses to start its sandbox as root.
    if std::os::unix::fs::MetadataExt::uid(&fs::metadata(&probed).unwrap()) == 0 {
        command.arg("--no-sandbox");
    }
    let output = command.arg(&probed).output().unwrap();
    let dom = String::from_utf8(output.stdout).unwrap();
    let reply = dom.split_once("<xmp>").and_then(|(_, rest)| rest.split_once("</xmp>"));
    let (reply, _) = reply.unwrap_or_else(|| panic!("no reply: {}", String::from_utf8_lossy(&output.stderr)));
    let mut reply: Value = serde_json::from_str(reply).unwrap();
    assert_eq!(reply["errors"], Value::Array(Vec::new()));
    Some(reply["answer"].take())
}
