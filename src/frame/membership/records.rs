//! The group records of a report. A message of an older version counts as one record.

use crate::frame::ip::Family;

/// The first six are RFC 3376's, section 4.2.12.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordKind {
    IsInclude = 1,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
    /// An IGMPv1 host joins. It will never say that it leaves, and answers queries slowly.
    V1Join,
    /// An IGMPv2 or MLDv1 host joins or leaves.
    V2Join,
    V2Leave,
}

impl RecordKind {
    /// The kind that has this number as a `u8`.
    #[inline(always)]
    pub(crate) fn numbered(number: u8) -> Option<RecordKind> {
        use RecordKind::*;
        let all = [
            IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block, V1Join, V2Join, V2Leave,
        ];
        all.get(usize::from(number).wrapping_sub(1)).copied()
    }

    /// Whether the host wants the sources that it lists.
    #[inline(always)]
    pub(crate) fn includes(self) -> bool {
        matches!(
            self,
            RecordKind::IsInclude | RecordKind::ToInclude | RecordKind::Allow
        )
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    pub(crate) kind: RecordKind,
    /// The group and then the sources, of 4 or 16 bytes each.
    pub(crate) addresses: &'a [u8],
}

#[derive(Clone, Debug)]
pub(crate) struct Records<'a> {
    single: Option<Record<'a>>,
    family: Family,
    /// The number of IGMPv3 or MLDv2 group records that remain in `bytes`.
    remaining: u16,
    bytes: &'a [u8],
}

impl<'a> Records<'a> {
    /// `None` unless `bytes` start with a whole group.
    pub(super) fn single(family: Family, kind: RecordKind, bytes: &'a [u8]) -> Option<Records<'a>> {
        let addresses = bytes.get(..family.address_len())?;
        Some(Records {
            single: Some(Record { kind, addresses }),
            family,
            remaining: 0,
            bytes: &[],
        })
    }

    /// The records of an IGMPv3 or MLDv2 report. `None` unless it has as many as it says.
    pub(super) fn of_report(family: Family, message: &'a [u8]) -> Option<Records<'a>> {
        let (&[.., high, low], bytes) = message.split_first_chunk::<8>()?;
        let records = Records {
            single: None,
            family,
            remaining: u16::from_be_bytes([high, low]),
            bytes,
        };
        let mut rest = records.clone();
        (0..records.remaining).try_for_each(|_| rest.take_record().map(drop))?;
        Some(records)
    }

    /// The type and the addresses of the first record in `bytes`.
    #[inline(always)]
    fn take_record(&mut self) -> Option<(u8, &'a [u8])> {
        let (&[kind, extra_words, high, low], rest) = self.bytes.split_first_chunk()?;
        let len = self.family.address_len() * (1 + usize::from(u16::from_be_bytes([high, low])));
        self.bytes = rest.get(len + 4 * usize::from(extra_words)..)?;
        Some((kind, rest.get(..len)?))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Record<'a>> {
        while self.remaining > 0 {
            self.remaining -= 1;
            let (number, addresses) = self.take_record()?;
            // The RFCs have records of an unknown type ignored.
            if let Some(kind) = RecordKind::numbered(number).filter(|_| number <= 6) {
                return Some(Record { kind, addresses });
            }
        }
        self.single.take()
    }
}
