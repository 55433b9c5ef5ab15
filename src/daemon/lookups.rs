//! Which inodes of the live tree the kernel knows.
//!
//! The kernel counts the replies that name an inode, and gives that count back when it drops the
//! inode. That message may arrive after it has looked the inode up again, so only the sum tells.

use parking_lot::Mutex;

use crate::fs::Node;
use crate::meta::{InodeId, View};
use crate::upkeep::dense::IdMap;

#[derive(Default)]
pub struct Lookups(Mutex<IdMap<InodeId>>);

impl Lookups {
    /// Counts a reply that names `node`. Call it before the reply is sent, as the kernel may forget the inode at once.
    pub fn count(&self, node: Node) {
        if node.view == View::Live {
            self.0.lock().increment(node.ino);
        }
    }

    /// Runs `when_unknown` unless the kernel knows the inode. No lookup is counted meanwhile.
    pub fn unless_known(&self, ino: InodeId, when_unknown: impl FnOnce()) {
        let counts = self.0.lock();
        if counts.get(ino) == 0 {
            when_unknown();
        }
    }

    /// Takes `count` lookups off a node, and runs `when_unknown` if none is left. No lookup is counted meanwhile.
    pub fn forget(&self, node: Node, count: u64, when_unknown: impl FnOnce()) {
        let mut counts = self.0.lock();
        if node.view == View::Live
            && (1..=count).contains(&counts.update(node.ino, |known| known.saturating_sub(count)))
        {
            when_unknown();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::Epoch;

    #[test]
    fn a_late_forget_leaves_an_inode_that_was_looked_up_again() {
        let lookups = Lookups::default();
        let node = Node::live(InodeId(7));
        (0..3).for_each(|_| lookups.count(node));
        lookups.forget(node, 2, || panic!("the third lookup stands"));
        lookups.forget(Node { view: View::Snapshot(Epoch(1)), ..node }, 1, || panic!("a snapshot's inode is another"));
        let mut is_unknown = false;
        lookups.forget(node, 1, || is_unknown = true);
        assert!(is_unknown);
        lookups.forget(node, 1, || panic!("it was forgotten already"));
    }
}
