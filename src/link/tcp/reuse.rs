//! Some devices answer once, and hang up a moment later. A request sent in that moment is lost, and
//! a write cannot be sent again. Pure.
//!
//! So until a connection has brought two replies, each first reply is followed by a wait of 50 ms.
//! If the device hangs up then, or under the next request, the wait becomes 100 ms more than it took.

use std::time::Duration;

/// A hang-up may wait behind an ACK, which Linux usually delays by 40 ms.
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

    /// The device has hung up this long after its only reply, as was expected.
    pub fn hung_up_after(&mut self, linger: Duration) {
        self.wait = self.wait.max(linger.min(LONGEST_LINGER) + 2 * FIRST_WAIT);
    }

    /// The device has hung up under a second request, this long after its only reply.
    pub fn lost_second_request(&mut self, linger: Duration) {
        // With any other wait, it is more likely the request's fault, or chance.
        if self.wait == FIRST_WAIT && linger <= LONGEST_LINGER {
            self.hung_up_after(linger);
        } else {
            self.wait = FIRST_WAIT;
        }
    }
}
