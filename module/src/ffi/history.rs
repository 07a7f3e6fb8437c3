//! This file reads the server's replication ids, which tell which node was promoted from which.

use std::ffi::CStr;

use redis_module::raw;

use super::Context;

/// The `master_replid` and `master_replid2` of `INFO`. The module reports them so that a syncer's
/// user needs no permission for `INFO`.
#[derive(Default)]
pub struct History {
    pub own: Vec<u8>,
    /// The replication id of the primary that this node followed before it was promoted.
    pub inherited: Vec<u8>,
}

impl Context<'_> {
    /// Returns the server's replication ids. An id that the server does not give is empty.
    pub fn history(self) -> History {
        // SAFETY: the context is valid. A field lives as long as the info, which is freed last.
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
