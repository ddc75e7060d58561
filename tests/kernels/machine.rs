//! The computer that QEMU emulates for a kernel.

pub struct Machine {
    pub arguments: &'static str,
    /// `virtio0` has a queue for each, as a cloud's machines have.
    pub cpus: u32,
    pub console: &'static str,
    /// The serial line on which the guest is told what to run.
    pub control: &'static str,
    /// As `uname -m` and QEMU call it.
    pub architecture: &'static str,
    pub page_size: u32,
}

const PC: Machine = Machine {
    arguments: "-cpu qemu64,+rdrand -serial chardev:control",
    cpus: 4,
    console: "ttyS0",
    control: "ttyS1",
    architecture: "x86_64",
    page_size: 4096,
};

/// The processor and the pages of a Raspberry Pi 4, on QEMU's generic board.
const PI_4: Machine = Machine {
    arguments: "-machine virt -cpu cortex-a72 -device pci-serial,chardev=control",
    cpus: 2,
    console: "ttyAMA0",
    control: "ttyS0",
    architecture: "aarch64",
    page_size: 4096,
};

const PI_5: Machine = Machine {
    arguments: "-machine virt -cpu cortex-a76 -device pci-serial,chardev=control",
    page_size: 16_384,
    ..PI_4
};

impl Machine {
    /// `release` ends in the flavour of Debian's kernel.
    pub fn for_kernel(release: &str) -> &'static Self {
        let machines = [("-amd64", &PC), ("-arm64", &PI_4), ("-arm64-16k", &PI_5)];
        let found = machines.into_iter().find(|(flavour, _)| release.ends_with(flavour));
        found.unwrap_or_else(|| panic!("CANNOT RUN: no machine is known for {release}")).1
    }
}
