//! `make chaos`: random faults under load, then an account of every increment. `FORM` is `cluster`,
//! the default, or `sentinel`.

mod backend;
mod cluster;
mod load;
mod sentinel;

use std::process::ExitCode;

use counter_tests::setting;

fn main() -> ExitCode {
    let seed = setting("SEED", fastrand::u64(..1 << 32));
    let account = match std::env::var("FORM").as_deref().unwrap_or("cluster") {
        "cluster" => cluster::run(seed, setting("FAULTS", 120)),
        "sentinel" => sentinel::run(seed, setting("FAULTS", 36)),
        _ => panic!("FORM is cluster or sentinel"),
    };
    println!("{account}");
    if account.is_sound() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
