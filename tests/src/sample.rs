//! The small site that `make demo` and `make up` run.

use crate::harness::{Config, Database, Redis};

pub const TABLES: [&str; 3] = ["problems", "solutions", "comments"];
pub const COLUMNS: [&str; 2] = ["like_count", "view_count"];
pub const ROWS: u64 = 2_000;

/// Creates the tables, and returns the syncer's config for them.
pub fn set_up(redis: &Redis, db: &Database, settings: &str) -> Config {
    let mut models = settings.to_owned();
    for table in TABLES {
        let columns = COLUMNS.map(|column| format!("{column} INT NOT NULL DEFAULT 0")).join(", ");
        db.run(&format!("CREATE TABLE {table} (id INT PRIMARY KEY, {columns})"));
        db.fill(table, ROWS);
        models += &format!("\n[models.{table}]\ncolumns = {COLUMNS:?}\n");
    }
    Config::new(&redis.url(), &db.url(), &models)
}
