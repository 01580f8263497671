//! A lock that outlasts a panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Figures stay usable after another thread's panic, which ends the process anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
