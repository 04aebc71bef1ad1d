//! What is measured. Commands run in `benches/workloads/programs`.

pub const DIRECTORY: &str = "benches/workloads/programs";

/// The two sets are averaged apart: the second shows whether tuning for the first was general.
#[derive(Clone, Copy, PartialEq)]
pub enum Set {
    Core,
    Extra,
}

impl Set {
    pub const BOTH: [Self; 2] = [Self::Core, Self::Extra];

    pub fn name(self) -> &'static str {
        match self {
            Self::Core => "core",
            Self::Extra => "extra",
        }
    }
}

pub struct Workload {
    pub name: &'static str,
    pub set: Set,
    pub command: Vec<&'static str>,
    /// A program that must be installed, and its Debian package.
    pub needs: Option<(&'static str, &'static str)>,
}

pub fn all() -> Vec<Workload> {
    let pattern = |set, name| Workload {
        name,
        set,
        command: vec!["../../../target/bench/patterns", name],
        needs: None,
    };
    let program = |name, package, command: &[&'static str]| Workload {
        name,
        set: Set::Core,
        command: command.to_vec(),
        needs: Some((command[0], package)),
    };
    let patterns = "churn scatter replace trees server brief-threads pipeline buffers grow phases";

    let mut all: Vec<_> = patterns.split(' ').map(|name| pattern(Set::Core, name)).collect();
    all.extend([
        program("python", "python3", &["/usr/bin/python3", "records.py"]),
        program("lua", "lua5.4", &["lua5.4", "tables.lua"]),
        program("sqlite", "sqlite3", &["sqlite3", ":memory:", ".read index.sql"]),
        program("jq", "jq", &["jq", "-nf", "regroup.jq"]),
        program("perl", "perl", &["perl", "hashes.pl"]),
        program("z3", "z3", &["z3", "multiply.smt2"]),
        program(
            "start-up",
            "dash",
            &["dash", "-c", "i=0; while [ $i -lt 400 ]; do /bin/ls /; i=$((i+1)); done"],
        ),
        Workload {
            name: "containers",
            set: Set::Extra,
            command: vec!["../../../target/bench/containers"],
            needs: None,
        },
        pattern(Set::Extra, "false-sharing"),
        pattern(Set::Extra, "aligned"),
        pattern(Set::Extra, "crowd"),
        Workload {
            name: "redis",
            set: Set::Extra,
            command: vec!["../redis", "../../../target/bench/requests.txt"],
            needs: Some(("redis-server", "redis-server")),
        },
    ]);
    all
}
