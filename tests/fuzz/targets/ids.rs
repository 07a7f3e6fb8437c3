#![no_main]

counter_fuzz::target!(ids);
