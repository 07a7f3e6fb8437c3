//! Allocates through Redis, so that `used_memory` and `maxmemory` count the module's memory.

use std::alloc::{GlobalAlloc, Layout, System};

use redis_module::raw;

/// Falls back to the system's allocator in a process that is not Redis, such as a test.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// All that every build of Redis guarantees: some put an 8-byte header before each block.
const ALIGN: usize = 8;

// SAFETY: the API pointers are set once, before the module's first allocation, so a block is always
// freed by the allocator that made it. A more aligned block lies inside a larger one, whose address
// is kept in the 8 or more bytes before it.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above. Redis's allocator never returns null.
        unsafe {
            match raw::RedisModule_Alloc {
                None => System.alloc(layout),
                Some(alloc) if layout.align() <= ALIGN => alloc(layout.size()).cast(),
                Some(alloc) => {
                    let outer: *mut u8 = alloc(layout.size() + layout.align()).cast();
                    let block = outer.add(layout.align() - outer.addr() % layout.align());
                    block.cast::<*mut u8>().sub(1).write(outer);
                    block
                }
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: see above. The caller passes the layout that it allocated with.
        unsafe {
            match raw::RedisModule_Free {
                None => System.dealloc(block, layout),
                Some(free) if layout.align() <= ALIGN => free(block.cast()),
                Some(free) => free(block.cast::<*mut u8>().sub(1).read().cast()),
            }
        }
    }
}
