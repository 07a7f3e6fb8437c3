#![no_main]

counter_fuzz::target!(leases);
