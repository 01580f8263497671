//! The keys that fit clients to devices.
