//! Everything that is done in the database, written once for all of them. What differs between
//! them comes from `backend`.

mod alteration;
mod cells;
mod clash;
mod columns;
pub mod deadlines;
mod direct;
mod flush;
pub mod identity;
mod insert;
mod keying;
mod ledger;
mod locking;
mod numbering;
pub mod own_tables;
mod pool;
mod quota;
pub mod recount;
pub mod rejects;
mod rows;
mod session;
mod source;
mod sums;
mod table;
pub mod trial;
mod values;
mod write;

pub use clash::{Clash, Sameness};
pub use columns::Described;
pub use direct::flush_directly;
pub use flush::{Flushed, Loaded, flush, read_ledger, snapshot};
pub use locking::Locking;
pub use pool::Database;
pub use quota::Quota;
pub use session::Session;
pub use table::Table;
