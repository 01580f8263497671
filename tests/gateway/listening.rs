//! A bus that only overhears another master.
