//! Reads member offsets and constants from the kernel's BTF, which aya keeps private.
//! The format is in the kernel's `Documentation/bpf/btf.rst`.

use cache_ebpf::{Layout, OriginLayout};

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
/// How deep anonymous structs and unions may nest.
const MAX_DEPTH: u32 = 8;

/// On failure, says what the BTF lacks.
pub(super) fn layout(bytes: &[u8]) -> Result<Layout, String> {
    let btf = Btf::parse(bytes).ok_or("a format that this version knows")?;
    let offset = |parent: &str, member: &str| {
        btf.offset(parent, member).ok_or_else(|| format!("{parent}.{member}"))
    };
    let constant = |name: &str| btf.constant(name).ok_or_else(|| name.to_owned());
    let group_path = || -> Result<[u32; 6], String> {
        Ok([
            offset("bio", "bi_blkg")?,
            offset("blkcg_gq", "blkcg")?,
            offset("blkcg", "css")? + offset("cgroup_subsys_state", "cgroup")?,
            offset("cgroup", "kn")?,
            offset("kernfs_node", "name")?,
            offset("kernfs_node", "id")?,
        ])
    };
    let [bio_blkg, blkg_blkcg, blkcg_cgroup, cgroup_node, node_name, node_id] =
        group_path().unwrap_or_default();
    Ok(Layout {
        bio_bdev: offset("bio", "bi_bdev")?,
        bio_opf: offset("bio", "bi_opf")?,
        bio_sector: offset("bio", "bi_iter")? + offset("bvec_iter", "bi_sector")?,
        bio_size: offset("bio", "bi_iter")? + offset("bvec_iter", "bi_size")?,
        bdev_dev: offset("block_device", "bd_dev")?,
        bdev_start_sect: offset("block_device", "bd_start_sect")?,
        bdev_disk: offset("block_device", "bd_disk")?,
        disk_part0: offset("gendisk", "part0")?,
        task_group_leader: offset("task_struct", "group_leader")?,
        task_comm: offset("task_struct", "comm")?,
        req_op_read: constant("REQ_OP_READ")?,
        req_op_write: constant("REQ_OP_WRITE")?,
        req_op_discard: constant("REQ_OP_DISCARD")?,
        req_op_secure_erase: constant("REQ_OP_SECURE_ERASE")?,
        req_op_write_zeroes: constant("REQ_OP_WRITE_ZEROES")?,
        req_meta_bit: constant("__REQ_META")?,
        req_rahead_bit: constant("__REQ_RAHEAD")?,
        req_idle_bit: constant("__REQ_IDLE")?,
        req_preflush_bit: constant("__REQ_PREFLUSH")?,
        req_fua_bit: constant("__REQ_FUA")?,
        request_queue: offset("request", "q")?,
        request_flags: offset("request", "cmd_flags")?,
        request_sector: offset("request", "__sector")?,
        request_start_time: offset("request", "start_time_ns")?,
        queue_disk: offset("request_queue", "disk")?,
        bio_blkg,
        blkg_blkcg,
        blkcg_cgroup,
        cgroup_node,
        node_name,
        node_id,
        origin: origin_layout(&btf).unwrap_or_default(),
    })
}

fn origin_layout(btf: &Btf) -> Option<OriginLayout> {
    Some(OriginLayout {
        bio_private: btf.offset("bio", "bi_private")?,
        bio_pool: btf.offset("bio", "bi_pool")?,
        pool_front_pad: btf.offset("bio_set", "front_pad")?,
        dio_bio: btf.offset("blkdev_dio", "bio")?,
        dio_iocb: btf.offset("blkdev_dio", "iocb")?,
        iocb_file: btf.offset("kiocb", "ki_filp")?,
        bdev_holder: btf.offset("block_device", "bd_holder")?,
        bdev_mapping: btf.offset("block_device", "bd_mapping")?,
        mapping_lock_owner: btf.offset("address_space", "invalidate_lock")?
            + btf.offset("rw_semaphore", "owner")?,
        task_mm: btf.offset("task_struct", "mm")?,
        task_pid: btf.offset("task_struct", "thread_pid")?,
        pid_level: btf.offset("pid", "level")?,
        pid_numbers: btf.offset("pid", "numbers")?,
        upid_bytes: btf.size_bytes("upid")?,
        upid_number: btf.offset("upid", "nr")?,
        upid_namespace: btf.offset("upid", "ns")?,
        namespace_inode: btf.offset("pid_namespace", "ns")? + btf.offset("ns_common", "inum")?,
    })
}

struct Type<'a> {
    name: u32,
    kind: u32,
    /// Of a struct. Some other kinds keep a type's id here.
    size_bytes: u32,
    /// Its members' offsets share their word with the size of a bit field.
    has_bit_fields: bool,
    /// What follows the type's three words: members, enumerators and the like.
    items: &'a [[u8; 4]],
}

struct Btf<'a> {
    /// Ids count from 1.
    types: Vec<Type<'a>>,
    strings: &'a [u8],
}

impl<'a> Btf<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.strip_prefix(&MAGIC.to_ne_bytes()).and(bytes.get(..24))?.as_chunks().0;
        let field = |index: usize| u32::from_ne_bytes(header[index]) as usize;
        let section = |at: usize| bytes.get(field(1) + field(at)..)?.get(..field(at + 1));
        let mut words = section(2)?.as_chunks::<4>().0;
        let mut types = Vec::new();
        while let [name, info, size, rest @ ..] = words {
            let info = u32::from_ne_bytes(*info);
            let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
            let (items, next) = rest.split_at_checked(item_words(kind, count)?)?;
            let has_bit_fields = info >> 31 == 1;
            let [name, size_bytes] = [*name, *size].map(u32::from_ne_bytes);
            types.push(Type { name, kind, size_bytes, has_bit_fields, items });
            words = next;
        }
        Some(Self { types, strings: section(4)? })
    }

    fn is_named(&self, name_offset: u32, name: &str) -> bool {
        let text = self.strings.get(name_offset as usize..).unwrap_or_default();
        text.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"\0"))
    }

    fn offset(&self, parent: &str, member: &str) -> Option<u32> {
        let mut named =
            self.types.iter().filter(|parent_type| self.is_named(parent_type.name, parent));
        Some(named.find_map(|parent| self.offset_bits(parent, member, MAX_DEPTH))? / 8)
    }

    fn size_bytes(&self, name: &str) -> Option<u32> {
        let mut structs = self.types.iter().filter(|candidate| candidate.kind == STRUCT);
        structs.find(|found| self.is_named(found.name, name)).map(|found| found.size_bytes)
    }

    fn offset_bits(&self, parent: &Type, member: &str, depth: u32) -> Option<u32> {
        let members = matches!(parent.kind, STRUCT | UNION).then_some(parent.items)?;
        members.as_chunks::<3>().0.iter().find_map(|words| {
            let [name, type_id, offset] = words.map(u32::from_ne_bytes);
            let bits = if parent.has_bit_fields { offset & 0xff_ffff } else { offset };
            if name != 0 {
                return self.is_named(name, member).then_some(bits);
            }
            let anonymous = self.types.get((type_id as usize).checked_sub(1)?)?;
            bits.checked_add(self.offset_bits(anonymous, member, depth.checked_sub(1)?)?)
        })
    }

    fn constant(&self, name: &str) -> Option<u32> {
        let enums = self.types.iter().filter(|candidate| candidate.kind == ENUM);
        let enumerators = enums.flat_map(|found| found.items.as_chunks::<2>().0);
        let mut pairs = enumerators.map(|words| words.map(u32::from_ne_bytes));
        pairs.find_map(|[name_offset, value]| self.is_named(name_offset, name).then_some(value))
    }
}

/// How many words follow a type of this kind that has `count` items.
fn item_words(kind: u32, count: usize) -> Option<usize> {
    match kind {
        // Pointers, forward declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => Some(0),
        // Integers, variables and declaration tags.
        1 | 14 | 17 => Some(1),
        // Arrays.
        3 => Some(3),
        // With prototypes.
        ENUM | 13 => Some(2 * count),
        // With data sections and 64-bit enums.
        STRUCT | UNION | 15 | 19 => Some(3 * count),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct a { b at 8; union { c at 4 } at 16; }` and `enum { d = 9 }`.
    fn sample() -> Vec<u8> {
        let outer = [1, 1 << 31 | STRUCT << 24 | 2, 32, 3, 0, 5 << 24 | 64, 0, 2, 128];
        let inner = [0, UNION << 24 | 1, 8, 5, 0, 32];
        let types = [&outer[..], &inner, &[0, ENUM << 24 | 1, 4, 7, 9]].concat();
        let types_bytes = types.len() as u32 * 4;
        let words = [24, 0, types_bytes, types_bytes, 9].into_iter().chain(types);
        let words: Vec<u8> = words.flat_map(u32::to_ne_bytes).collect();
        [&MAGIC.to_ne_bytes()[..], &[1, 0], &words, b"\0a\0b\0c\0d\0"].concat()
    }

    #[test]
    fn members_are_found_inside_anonymous_ones() {
        let bytes = sample();
        let btf = Btf::parse(&bytes).unwrap();
        assert_eq!(["b", "c", "d"].map(|name| btf.offset("a", name)), [Some(8), Some(20), None]);
        assert_eq!((btf.constant("d"), btf.constant("a")), (Some(9), None));
        assert_eq!((btf.size_bytes("a"), btf.size_bytes("b")), (Some(32), None));
        assert_eq!(layout(&bytes).err().unwrap(), "bio.bi_bdev");
    }

    #[test]
    fn a_short_file_is_refused() {
        let bytes = sample();
        assert!((0..bytes.len()).all(|length| Btf::parse(&bytes[..length]).is_none()));
    }
}
