//! How often and how lately something must have happened, to count. Every part goes by these.

use std::time::Duration;

/// So many failures are no accident. It is also the default of `offline_after`.
pub const PERSISTENT: u32 = 3;
/// What happened within this time is going on. Most clients poll at least this often.
pub const MINUTE: Duration = Duration::from_secs(60);
/// What has not shown for so long is forgotten. It outlasts two polls at the usual five minutes.
pub const REMEMBERED: Duration = Duration::from_secs(600);
/// A certificate that expires sooner is worth a warning. Let's Encrypt advises renewing then.
pub const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);
