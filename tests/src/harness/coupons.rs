//! The table `coupons`, whose rows expire. The tests of deadlines use it.

use super::{Database, Site, either};

/// The syncer's config of the model `coupons`.
pub const COUPONS: &str = "[models.coupons]
[models.coupons.deadline]
column = 'expires_at'
set = { status = 'expired' }
only_if = { status = 'active' }
";

impl Database {
    /// Creates the table with one row, coupon 1, which is active and long overdue.
    pub fn create_coupons(&self) {
        let statuses = "ENUM('active', 'used', 'expired')";
        self.run(&format!(
        "{} CREATE TABLE coupons (id INT PRIMARY KEY, status {} DEFAULT 'active', expires_at DATETIME);
         INSERT INTO coupons (id, expires_at) VALUES (1, '2001-01-01')",
        either("", &format!("CREATE TYPE status AS {statuses};")),
        either(statuses, "status")
    ));
    }

    /// Returns the ids of the coupons that have expired.
    pub fn expired_coupons(&self) -> String {
        self.run("SELECT id FROM coupons WHERE status = 'expired' ORDER BY id")
    }
}

impl Site {
    /// Tells Redis at which second of Unix time a coupon is due.
    #[track_caller]
    pub fn set_deadline(&self, id: u64, second: i64) {
        self.redis.ok(&format!("COUNTER.DEADLINE {{coupons}}:deadlines {id} {second}"));
    }

    /// Returns the reply of `COUNTER.DUE` for the coupons.
    pub fn due_deadlines(&self) -> String {
        self.redis.run("COUNTER.DUE {coupons}:deadlines 0 100")
    }
}
