//! Loopback ports that stay free until a server listens on them, and again while it restarts.
//!
//! They lie below the range from which the system numbers outgoing connections. Holding the UDP port of the same
//! number claims one against other threads and processes, and the claim ends with its process.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

const RANGE: Range<u16> = 24_000..32_000;

/// A claim on a TCP port.
pub struct Port {
    pub address: SocketAddr,
    _claim: UdpSocket,
}

impl Port {
    pub fn claim() -> Self {
        Self::claim_block(1).remove(0)
    }

    /// Claims ports with consecutive numbers.
    pub fn claim_block(count: u16) -> Vec<Self> {
        let block = |first| (first..first + count).map(Self::try_claim).collect();
        RANGE.map(|_| fastrand::u16(RANGE)).find_map(block).expect("some ports are free")
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }

    fn try_claim(number: u16) -> Option<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let claim = UdpSocket::bind(address).ok()?;
        // The probe never listens, so a copy of it in a child that is being started keeps no server off the port.
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
        probe.set_reuse_address(true).ok()?;
        probe.bind(&address.into()).ok()?;
        Some(Self { address, _claim: claim })
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}
