//! Writing a value as its plan says.
//!
//! Sets, sorted sets and hashes get the plain layouts, which every server reads and packs by its
//! own settings. Lists get nodes where the target has them, so that LZF works across elements.

use super::nodes::ListNodes;
use super::options::WriteOptions;
use super::output::Out;
use super::plan::{Planner, ValuePlan, redis_deadline};
use super::stream;
use crate::encoding::{PackedEntry, ensure, listpack, number};
use crate::rdb::tags::{array_item, container};
use crate::rdb::{ArrayValue, Encoding, Error, Item, Kind, Losses, ValueSource};

/// The value codec that files and payloads share.
#[derive(Debug)]
pub(in crate::rdb) struct Encoder {
    pub(in crate::rdb) planner: Planner,
    listpack: listpack::Builder,
}

impl Encoder {
    pub(in crate::rdb) fn new(options: WriteOptions) -> Self {
        Self {
            planner: Planner { options, losses: Losses::default() },
            listpack: listpack::Builder::new(options.target.back_length()),
        }
    }

    #[inline]
    pub(in crate::rdb) fn write(
        &mut self,
        plan: &ValuePlan,
        value: &dyn ValueSource,
        out: &mut Out<'_>,
    ) -> Result<(), Error> {
        if let Some(raw) = value.as_raw().filter(|_| plan.copy) {
            return Ok(raw.copy_bytes(|piece| out.bytes.put(piece))?);
        }
        let written = match plan.encoding {
            Encoding::ListQuicklist2 => self.list_nodes(plan, value, out)?,
            encoding if encoding.kind() == Kind::Stream => {
                stream::write(&mut self.listpack, plan, value, out)?
            }
            _ => self.elements(plan, value, out)?,
        };
        Ok(ensure(written == plan.count, "the value changed while it was being written")?)
    }

    /// Writes a value that is a count and its elements, and returns how many there were.
    fn elements(&self, plan: &ValuePlan, value: &dyn ValueSource, out: &mut Out<'_>) -> Result<u64, Error> {
        if plan.encoding == Encoding::HashExpiring {
            out.time(plan.earliest_deadline);
        }
        if !matches!(plan.encoding, Encoding::String | Encoding::Module) {
            out.length(plan.count);
        }
        let mut written = 0;
        let mut array_started = false;
        value.for_each_item(&mut |item| {
            match (plan.encoding, item) {
                (Encoding::String, Item::String(bytes))
                | (Encoding::List | Encoding::Set, Item::Element(bytes)) => out.string(bytes)?,
                (Encoding::SortedSet | Encoding::SortedSetText, Item::Scored { member, score }) => {
                    ensure(!score.is_nan(), "a score is not a number")?;
                    out.string(member)?;
                    if plan.encoding == Encoding::SortedSet {
                        out.fixed(&score.to_le_bytes())
                    } else {
                        text_score(score, out)
                    }
                }
                (Encoding::Hash, Item::Field { expires_at: Some(deadline), .. })
                    if deadline.has_passed(self.planner.options.now) =>
                {
                    return Ok(());
                }
                (
                    Encoding::Hash | Encoding::HashExpiring | Encoding::HashValkeyExpiring,
                    Item::Field { name, value, expires_at },
                ) => {
                    if plan.encoding == Encoding::HashExpiring {
                        out.length(expires_at.map_or(0, |deadline| {
                            redis_deadline(deadline).as_millis().abs_diff(plan.earliest_deadline.as_millis())
                                + 1
                        }));
                    }
                    out.string(name)?;
                    out.string(value)?;
                    if plan.encoding == Encoding::HashValkeyExpiring {
                        out.fixed(
                            &expires_at.map_or(-1, |deadline| deadline.as_millis().max(0)).to_le_bytes(),
                        );
                    }
                }
                (Encoding::Module, Item::Module { id, data }) if written == 0 => {
                    out.length(id.to_bits());
                    out.bytes.put(data)?;
                }
                (Encoding::Array, Item::ArrayStart { last_insert })
                    if !std::mem::replace(&mut array_started, true) =>
                {
                    out.length(last_insert.is_some().into());
                    if let Some(index) = last_insert {
                        out.length(index);
                    }
                    return Ok(());
                }
                (Encoding::Array, Item::ArrayElement { index, value }) if array_started => {
                    array_element(index, value, out)?
                }
                _ => return Err(Item::misplaced()),
            }
            written += 1;
            Ok(())
        })?;
        Ok(written)
    }

    /// Writes a quicklist, and returns how many nodes it has.
    fn list_nodes(
        &mut self,
        plan: &ValuePlan,
        value: &dyn ValueSource,
        out: &mut Out<'_>,
    ) -> Result<u64, Error> {
        let close = |node: &mut listpack::Builder, out: &mut Out<'_>| {
            if !node.is_empty() {
                out.length(container::PACKED);
                out.string(node.finish())?;
                node.clear();
            }
            Ok::<(), Error>(())
        };
        out.length(plan.count);
        let node = &mut self.listpack;
        let mut nodes = ListNodes::default();
        let mut written = 0;
        node.clear();
        value.for_each_item(&mut |item| {
            let Item::Element(element) = item else { return Err(Item::misplaced()) };
            if nodes.opens_node(element) {
                written += 1;
                close(node, out)?;
            }
            if ListNodes::is_plain(element) {
                out.length(container::PLAIN);
                return out.string(element);
            }
            node.push(PackedEntry::Bytes(element));
            Ok(())
        })?;
        close(node, out)?;
        Ok(written)
    }
}

fn text_score(score: f64, out: &mut Out<'_>) {
    if score.is_infinite() {
        return out.byte(if score > 0.0 { 254 } else { 255 });
    }
    let buffer = &mut out.bytes.buffer;
    let start = buffer.len();
    buffer.push(0);
    number::push_score(buffer, score);
    buffer[start] = (buffer.len() - start - 1) as u8;
}

fn array_element(index: u64, value: ArrayValue<&[u8]>, out: &mut Out<'_>) -> Result<(), Error> {
    ensure(index != u64::MAX, "array has an invalid index")?;
    out.length(index);
    let (tag, number) = match value {
        ArrayValue::Integer(value) => (array_item::INTEGER, value.to_le_bytes()),
        ArrayValue::Double(value) => (array_item::DOUBLE, value.to_le_bytes()),
        ArrayValue::Bytes(bytes) => {
            out.length(if bytes.len() <= array_item::LONGEST_SHORT_STRING {
                array_item::SHORT_STRING
            } else {
                array_item::STRING
            });
            return out.string(bytes);
        }
    };
    out.length(tag);
    Ok(out.bytes.put(&number)?)
}
