//! This file checks keys against the ACL key patterns of the user who sent the running command.

use std::ffi::c_int;

use redis_module::raw;

use super::{Context, OK, OwnedStr};

/// The kind of access to a key, reading or writing, for which an ACL user's permission is checked.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Access {
    Read = raw::REDISMODULE_CMD_KEY_ACCESS,
    Write = raw::REDISMODULE_CMD_KEY_ACCESS | raw::REDISMODULE_CMD_KEY_UPDATE,
}

/// A handle to an ACL user. The handle must not outlive the command, as the user may then be
/// deleted.
pub struct User(*mut raw::RedisModuleUser);

impl Context<'_> {
    /// Returns the ACL user of the client that sent the running command. Returns `None` if there is
    /// no such user, as when another module calls the command.
    pub fn user(self) -> Option<User> {
        // SAFETY: the context is valid during the command. The lookups of the name and of the user
        // each return null, which is checked, or an object that this code must free. The name is
        // freed below, and the user when `User` is dropped.
        unsafe {
            let client = api!(RedisModule_GetClientId)(self.0);
            let name = api!(RedisModule_GetClientUserNameById)(self.0, client);
            if name.is_null() {
                return None;
            }
            let user = api!(RedisModule_GetModuleUserFromUserName)(name);
            api!(RedisModule_FreeString)(self.0, name);
            (!user.is_null()).then(|| User(user))
        }
    }
}

impl User {
    pub fn may(&self, access: Access, key: &[u8]) -> bool {
        let key = OwnedStr::new(key);
        // SAFETY: the user's handle and the key's string are both still allocated.
        unsafe { api!(RedisModule_ACLCheckKeyPermissions)(self.0, key.0.0, access as c_int) == OK }
    }
}

impl Drop for User {
    fn drop(&mut self) {
        // SAFETY: the call frees only the module's handle, not the ACL user, and `drop` runs once.
        unsafe { api!(RedisModule_FreeModuleUser)(self.0) };
    }
}
