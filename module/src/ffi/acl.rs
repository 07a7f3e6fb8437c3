//! The ACL key patterns of the user who sent the running command.

use std::ffi::c_int;

use redis_module::raw;

use super::{Context, OK, OwnedStr};

/// What a command does to a key.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Access {
    Read = raw::REDISMODULE_CMD_KEY_ACCESS,
    Write = raw::REDISMODULE_CMD_KEY_ACCESS | raw::REDISMODULE_CMD_KEY_UPDATE,
}

/// An ACL user. It must not outlive the command, as the user may then be deleted.
pub struct User(*mut raw::RedisModuleUser);

impl Context<'_> {
    /// `None` for a caller that has no ACL user, such as another module.
    pub fn user(self) -> Option<User> {
        // SAFETY: the context is valid. Both lookups return null, or what is ours to free.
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
        // SAFETY: user and key are alive.
        unsafe { api!(RedisModule_ACLCheckKeyPermissions)(self.0, key.0.0, access as c_int) == OK }
    }
}

impl Drop for User {
    fn drop(&mut self) {
        // SAFETY: this frees our handle, once, and not the user behind it.
        unsafe { api!(RedisModule_FreeModuleUser)(self.0) };
    }
}
