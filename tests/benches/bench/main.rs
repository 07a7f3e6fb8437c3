//! `make bench`: measures us beside the alternatives, on the same servers. Contenders take turns,
//! and a figure is the median over the rounds. `make bench PART=flush` runs one part.

mod chart;
mod end_to_end;
mod flush;
mod lua_buffer;
mod reads;
mod recount;
mod reset;
mod scale;
mod service;
mod tail;
mod tokens;
mod tools;
mod writes;

use counter_tests::harness::{Database, workspace};
use tools::Report;

/// One part of the benchmark, which `PART` can select.
type Part = fn(&Database, &mut Report);

const PARTS: [(&str, Part); 18] = [
    ("writes", writes::run),
    ("token-memory", tokens::memory),
    ("token-window", tokens::window),
    ("token-cap", tokens::cap),
    ("tail", tail::run),
    ("flush", flush::run),
    ("inserts", flush::inserts),
    ("end-to-end", end_to_end::run),
    ("cold", reads::cold),
    ("page", reads::page),
    ("mget", reads::warm),
    ("client", writes::client),
    ("memory", scale::memory),
    ("scale", scale::backlogs),
    ("zipf", service::zipf),
    ("idle", service::idle),
    ("recount", recount::run),
    ("reset", reset::run),
];

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if let [part, redis, database] = wanted.as_slice()
        && part == lua_buffer::JOB
    {
        return lua_buffer::job(redis, database);
    }
    let names = PARTS.map(|(name, _)| name);
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    let db = tools::database();
    println!("\n== {} ==", Database::program());
    let mut report = Report::default();
    for (name, part) in
        PARTS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|w| w == name))
    {
        println!("\n{name}");
        part(&db, &mut report);
    }
    println!("\n{}", report.headlines.join("\n"));
    if report.charts.len() > 1 {
        let path = workspace().join("target/benchmarks.svg");
        std::fs::write(&path, chart::svg(&report.charts)).unwrap();
        println!("\nEvery column sum was right. The chart is {}", path.display());
    }
}
