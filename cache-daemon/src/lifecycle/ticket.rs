//! Decides whether a virtual machine may carry on with a disk after the daemon has been away.
//!
//! Guests cannot be listed, as block devices can. So each keeps a ticket, and shows it when it returns.

use twox_hash::XxHash3_64;

use super::export::Offer;
use super::identity::Identity;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// A hash of all that must stay the same. Never zero.
    pub disk: u64,
    pub size_bytes: u64,
}

impl Ticket {
    /// Later versions must give the same, or an upgrade would fence every guest.
    pub fn new(identity: &Identity, offer: &Offer) -> Self {
        let (shape, (epoch, _)) = (offer.shape, offer.lasting_facts());
        let facts = format!("{}\n{}\n{}\n", identity.text, shape.sector_bytes, shape.is_read_only);
        let disk = XxHash3_64::oneshot(&[facts.as_bytes(), epoch].concat()).max(1);
        Self { disk, size_bytes: shape.size_bytes }
    }

    /// Whether a guest that shows `earlier` has this disk, as it left it or grown.
    pub fn continues(self, earlier: Self) -> bool {
        self.disk == earlier.disk && self.size_bytes >= earlier.size_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Shape;

    #[test]
    fn a_ticket_is_as_the_format_has_it() {
        let shape = Shape { size_bytes: 8192, sector_bytes: 512, is_read_only: false };
        let offer = Offer { shape, epoch: b"00000000000000ab\n4096\n".into() };
        let ticket = Ticket::new(&Identity::new("wwn:1", None), &offer);
        assert_eq!(ticket.disk, XxHash3_64::oneshot(b"wwn:1\n512\nfalse\n00000000000000ab\n"));
        let larger = Ticket { size_bytes: 8704, ..ticket };
        assert!(larger.continues(ticket) && !ticket.continues(larger));
    }
}
