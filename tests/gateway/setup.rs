//! `rtugate setup`.
