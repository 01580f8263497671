//! Some devices answer once, and hang up a moment later. A request sent in that moment is lost, and
//! a write cannot be sent again. Pure.
//!
//! So until a connection has brought two replies, each first reply is followed by a wait of 50 ms.
//! If the device hangs up later than that, under the next request, the wait grows to fit.

use std::time::Duration;

const FIRST_WAIT: Duration = Duration::from_millis(50);
/// A later hang-up has nothing to do with the reply, even if it cost a request.
const LONGEST_LINGER: Duration = Duration::from_secs(1);

pub struct Reuse {
    /// After a connection's first reply.
    pub wait: Duration,
}

impl Reuse {
    pub fn new() -> Self {
        Self { wait: FIRST_WAIT }
    }

    pub fn replied_twice(&mut self) {
        self.wait = Duration::ZERO;
    }

    /// The device has hung up under a second request, this long after its only reply.
    pub fn lost_second_request(&mut self, linger: Duration) {
        // With any other wait, it is more likely the request's fault, or chance.
        let is_habit = self.wait == FIRST_WAIT && linger <= LONGEST_LINGER;
        self.wait = if is_habit { linger + 2 * FIRST_WAIT } else { FIRST_WAIT };
    }
}
