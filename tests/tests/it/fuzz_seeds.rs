//! The fuzz targets, on their seeds.
//!
//! Runs on: the system's servers.
