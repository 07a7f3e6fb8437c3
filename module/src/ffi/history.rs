//! This file reads the server's replication ids. After a failover, they show which former primary a
//! promoted node used to follow.

use std::ffi::CStr;

use redis_module::raw;

use super::Context;

/// The server's replication ids, which `INFO` shows as `master_replid` and `master_replid2`. The
/// module reports them to the syncer, so that the syncer's Redis user needs no permission for
/// `INFO`.
#[derive(Default)]
pub struct History {
    pub own: Vec<u8>,
    /// The replication id of the primary that this node followed before it was promoted.
    pub inherited: Vec<u8>,
}

impl Context<'_> {
    /// Returns the server's replication ids. An id that the server does not give is empty.
    pub fn history(self) -> History {
        // SAFETY: the context is valid. A field's text is valid until `info` is freed, and both
        // fields are copied before that.
        unsafe {
            let info = api!(RedisModule_GetServerInfo)(self.0, c"replication".as_ptr());
            if info.is_null() {
                return History::default();
            }
            let field = |info: *mut raw::RedisModuleServerInfoData, name: &CStr| {
                let text = api!(RedisModule_ServerInfoGetFieldC)(info, name.as_ptr());
                if text.is_null() { Vec::new() } else { CStr::from_ptr(text).to_bytes().to_vec() }
            };
            let history = History {
                own: field(info, c"master_replid"),
                inherited: field(info, c"master_replid2"),
            };
            api!(RedisModule_FreeServerInfo)(self.0, info);
            history
        }
    }
}
