//! Each command as assigns, increments and removes, and the reply that it must get.

use super::{Action, Draft, Key, Quarters, Rule, Type};
use crate::workload::{Command, Reply, Ttl, Verb};

impl Draft<'_> {
    pub fn run(&mut self, command: &Command) -> Reply {
        self.try_run(command.key, &command.verb).unwrap_or_else(Reply::Error)
    }

    fn try_run(&mut self, key: Key, verb: &Verb) -> Result<Reply, &'static str> {
        let shown = self.view().shown(key);
        let ruled = if let Some((Type::Ruled(kind), _)) = shown { Some(kind) } else { None };
        if let (Some(kind), Verb::Add(Type::Set, member, _) | Verb::Remove(Type::Set, member)) = (ruled, verb) {
            return self.edit(key, kind, member, matches!(verb, Verb::Add(..))).map(Reply::Flag);
        }
        Ok(match *verb {
            Verb::MergeSet(kind, ref states) => Reply::Count(self.merge_set(key, kind, states)?),
            Verb::MergeUpdate(ref update) => Reply::Count(self.merge_update(key, update)?),
            Verb::Read => Reply::Value(self.view().value(key)),
            Verb::Keys => {
                let view = self.view();
                let keys = view.history.keys().filter(|&other| other.0 == key.0 && view.shown(other).is_some());
                Reply::Keys(keys.map(|key| key.1.into()).collect())
            }
            Verb::Zadd(member, score, rule) => {
                let old = self.get(key, Type::Zset, member)?;
                let is_allowed = match (rule, old.as_deref().and_then(Quarters::parse)) {
                    (Rule::Absent, Some(_)) | (Rule::Present, None) => false,
                    (Rule::Greater, Some(old)) => score > old,
                    (Rule::Less, Some(old)) => score < old,
                    _ => true,
                };
                if is_allowed {
                    self.put(key, Type::Zset, member, Action::Score(score, rule));
                }
                Reply::Text(old)
            }
            Verb::ZpopMin => {
                self.get(key, Type::Zset, "")?;
                let lowest = shown.map(|_| self.view().elements(key, Type::Zset)[0].0);
                lowest.inspect(|member| self.remove(key, Type::Zset, member));
                Reply::Text(lowest.map(String::from))
            }
            Verb::Add(kind, member, text) => {
                let is_new = self.get(key, kind, member)?.is_none();
                self.put(key, kind, member, Action::Text(text.into()));
                Reply::Flag(is_new)
            }
            Verb::Increment(kind, member, delta) => {
                let old = self.get(key, kind, member)?.map_or(Ok(0), |old| old.parse::<i64>());
                old.map_err(|_| "no number")?.checked_add(delta).ok_or("overflow")?;
                self.increment(key, kind, member, Quarters(i128::from(delta) * 4))
            }
            Verb::IncrementFloat(kind, member, delta) => {
                Quarters::parse(self.get(key, kind, member)?.as_deref().unwrap_or("0")).ok_or("no number")?;
                self.increment(key, kind, member, delta)
            }
            Verb::Remove(kind, member) => {
                let existed = self.get(key, kind, member)?.is_some();
                if existed {
                    self.remove(key, kind, member);
                }
                Reply::Flag(existed)
            }
            Verb::Set(text, ttl) => {
                let deadline = match ttl {
                    Ttl::Never => None,
                    Ttl::Keep => shown.and_then(|(_, deadline)| deadline),
                    Ttl::Millis(millis) => Some(self.view().now_ms + millis),
                };
                self.set(key, text.into(), deadline);
                Reply::Done
            }
            Verb::Append(tail) => {
                let text = self.get(key, Type::String, "")?.unwrap_or_default() + tail;
                self.set(key, text.clone(), shown.and_then(|(_, deadline)| deadline));
                Reply::Text(Some(text))
            }
            Verb::Expire(millis) => {
                if let Some((kind, _)) = shown {
                    self.make_way(key, kind);
                    let deadline = millis.map(|millis| self.view().now_ms + millis);
                    self.write(key, Type::Expiry, "", Action::Deadline(deadline));
                }
                Reply::Flag(shown.is_some())
            }
            Verb::Delete => {
                self.delete(key);
                Reply::Flag(shown.is_some())
            }
            Verb::Copy { target, is_rename } => {
                shown.inspect(|&shown| self.copy(key, shown, target, is_rename));
                Reply::Flag(shown.is_some())
            }
            Verb::Flush => {
                let keys: Vec<Key> = self.view().history.keys().filter(|other| other.0 == key.0).collect();
                keys.into_iter().for_each(|key| self.delete(key));
                Reply::Done
            }
        })
    }

    /// An element as users see it.
    pub(super) fn get(&self, key: Key, kind: Type, member: &str) -> Result<Option<String>, &'static str> {
        match self.view().shown(key) {
            None => Ok(None),
            Some((shown, _)) if shown == kind => Ok(self.view().element(key, kind, member)),
            Some(_) => Err("wrong type"),
        }
    }

    pub fn delete(&mut self, key: Key) {
        self.erase(key, |_, _| true);
    }

    /// Any write erases the other types. One that creates a key also erases expired data and old expiries.
    pub(super) fn make_way(&mut self, key: Key, kind: Type) {
        let exists = self.view().shown(key).is_some();
        let label = if let Type::Ruled(kind) = kind { kind.label() } else { "" };
        let stays = |other, member: &str| {
            other == kind || other == Type::Expiry || (other, member) == (Type::Declaration, label)
        };
        self.erase(key, |other, member| !exists || !stays(other, member));
    }

    fn put(&mut self, key: Key, kind: Type, member: &'static str, action: Action) {
        self.make_way(key, kind);
        self.write(key, kind, member, action);
    }

    fn increment(&mut self, key: Key, kind: Type, member: &'static str, delta: Quarters) -> Reply {
        self.put(key, kind, member, Action::Increment(delta));
        Reply::Text(self.view().element(key, kind, member))
    }

    fn remove(&mut self, key: Key, kind: Type, member: &str) {
        self.make_way(key, kind);
        self.erase(key, |other_kind, other| (other_kind, other) == (kind, member));
        if self.view().held(key).is_none() {
            self.delete(key);
        }
    }

    fn set(&mut self, key: Key, text: String, deadline: Option<u64>) {
        self.assign_string(key, self.overwrite(key, text), deadline);
    }

    pub(super) fn assign_string(&mut self, key: Key, action: Action, deadline: Option<u64>) {
        self.delete(key);
        let set = self.write(key, Type::String, "", action);
        self.write(key, Type::Expiry, "", Action::DeadlineOfSet(deadline, set));
    }

    fn copy(&mut self, source: Key, (kind, deadline): (Type, Option<u64>), target: Key, is_rename: bool) {
        let view = self.view();
        let elements = view.elements(source, kind);
        let mut states = if let Type::Ruled(kind) = kind { view.states(source, kind) } else { Default::default() };
        let (assign, is_counted) = view.register(source);
        let assign = assign.filter(|_| !is_counted).cloned();
        if is_rename {
            self.delete(source);
        }
        self.delete(target);
        if let Type::Ruled(kind) = kind {
            self.declare(target, kind);
        }
        for (member, text) in elements {
            let action = match kind {
                Type::String => return self.assign_string(target, assign.unwrap_or(Action::Text(text)), deadline),
                Type::Ruled(_) => Action::State(states.remove(member).unwrap()),
                Type::Zset => Action::Score(Quarters::parse(&text).unwrap(), Rule::Always),
                _ => Action::Text(text),
            };
            self.write(target, kind, member, action);
        }
        if deadline.is_some() {
            self.write(target, Type::Expiry, "", Action::Deadline(deadline));
        }
    }
}
