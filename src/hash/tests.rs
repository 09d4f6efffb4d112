use super::KeyHash;
use super::lanes::{BATCH, Backend, longest_and_total};
use super::md5::{digest, digest_many, first_word};

fn assert_all_agree(messages: &[&[u8]]) {
    for backend in Backend::supported() {
        let mut digests = [[0xdead_beef; BATCH]; 4];
        digest_many(backend, messages, &mut digests);
        for (lane, message) in messages.iter().enumerate() {
            let got = digests.map(|word| word[lane].to_le_bytes());
            let length = message.len();
            assert_eq!(
                got.as_flattened(),
                digest(message),
                "{backend:?}, lane {lane}, {length} bytes"
            );
        }
        // The single calls are held to the real clients' answers in tests/placement.rs.
        for hash in KeyHash::ALL {
            hash.of_many(backend, messages, &mut digests);
            let singly: Vec<u32> = messages.iter().map(|message| hash.of(message)).collect();
            assert_eq!(digests[0][..messages.len()], singly, "{backend:?}, {hash:?}");
            // Also where lanes would not pay.
            if let Some(function) =
                hash.bytewise().filter(|one| one.has_kernel(backend) && hash.bits() == 32)
            {
                function.of_many(backend, messages, longest_and_total(messages).0, &mut digests[1]);
                assert_eq!(digests[1][..messages.len()], singly, "{backend:?}, {hash:?}");
            }
        }
    }
    for message in messages {
        assert_eq!(first_word(message).to_le_bytes(), digest(message)[..4]);
        assert_eq!(super::crc32(message), crc32fast::hash(message));
    }
}

fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..length).map(|_| random.u8(..)).collect()
}

/// The other tests use whichever back ends there are. This one shows whether AVX-512 was among them.
#[test]
#[ignore = "needs a processor with AVX-512, where `make test-all` runs it"]
fn the_avx512_back_end_itself() {
    assert!(format!("{:?}", Backend::fastest()).contains("Avx512"));
    every_length_in_every_lane();
    unequal_lanes_and_every_remainder();
    keys_beside_an_unreadable_page();
}

#[test]
fn rfc_1321_vectors() {
    let digits = "1234567890".repeat(8);
    for (message, expected) in [
        ("", 0xd41d8cd98f00b204e9800998ecf8427e_u128),
        ("abc", 0x900150983cd24fb0d6963f7d28e17f72),
        ("message digest", 0xf96b697d7cb7938d525a2f31aaf161d0),
        (&digits, 0x57edf4a22be3c955ac49da2e2107b67a),
    ] {
        assert_eq!(digest(message.as_bytes()), expected.to_be_bytes());
        assert_all_agree(&[message.as_bytes()]);
    }
}

#[test]
fn every_length_in_every_lane() {
    let bytes = noise(300 + BATCH);
    for length in 0..=300 {
        let messages: Vec<_> = bytes.windows(300).take(BATCH).map(|m| &m[..length]).collect();
        assert_all_agree(&messages);
    }
}

#[test]
fn unequal_lanes_and_every_remainder() {
    let bytes = noise(5000);
    let mut random = fastrand::Rng::with_seed(2);
    for count in 0..=BATCH {
        for longest in [3, 16, 32, 48, 55, 56, 64, 130, 300, 4000] {
            let messages: Vec<_> = (0..count)
                .map(|_| &bytes[random.usize(..1000)..][..random.usize(..=longest)])
                .collect();
            assert_all_agree(&messages);
        }
    }
}

#[test]
fn keys_beside_an_unreadable_page() {
    // SAFETY: a private mapping of three pages, of which only the middle one is ever touched.
    let page = unsafe {
        let size = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let pages = libc::mmap(std::ptr::null_mut(), 3 * size, libc::PROT_NONE, flags, -1, 0);
        assert_ne!(pages, libc::MAP_FAILED);
        assert_eq!(libc::mprotect(pages.add(size), size, libc::PROT_READ | libc::PROT_WRITE), 0);
        std::slice::from_raw_parts_mut(pages.add(size).cast::<u8>(), size)
    };
    page.copy_from_slice(&noise(page.len()));
    for length in 0..=300 {
        let ends = [&page[page.len() - length..], &page[..length], &page[..300]];
        assert_all_agree(&ends);
        assert_all_agree(&ends[..2]);
        assert_all_agree(&ends.repeat(BATCH / 3));
    }
}
