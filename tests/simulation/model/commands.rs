//! Each command as assigns, increments and removes, and the reply that it must get.

use super::life::{Found, SET};
use super::{Action, Draft, Key, Lifetime, Quarters, Rule, Type};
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
                let action = Action::Text(text.into());
                match ttl {
                    Ttl::Never => self.set_string(key, action, None),
                    Ttl::Keep => self.rewrite_string(key, action),
                    Ttl::Millis(millis) => self.set_string(key, action, Some(self.view().now_ms + millis)),
                }
                Reply::Done
            }
            Verb::Append(tail) => {
                let text = self.get(key, Type::String, "")?.unwrap_or_default() + tail;
                self.rewrite_string(key, Action::Text(text.clone()));
                Reply::Text(Some(text))
            }
            Verb::Expire(millis) => Reply::Flag(self.expire(key, millis)),
            Verb::ExpireIfNone(millis) => Reply::Flag(match shown {
                Some((_, Some(deadline))) => {
                    self.confirm_expiry(key, deadline);
                    false
                }
                _ => self.expire(key, Some(millis)),
            }),
            Verb::Delete => {
                if self.view().kind(key).is_some() || !self.setting.records_lives {
                    self.bury(key);
                }
                Reply::Flag(shown.is_some())
            }
            Verb::Copy { target, is_rename } => {
                shown.inspect(|&shown| self.copy(key, shown, target, is_rename));
                Reply::Flag(shown.is_some())
            }
            Verb::Flush => {
                let keys: Vec<Key> = self.view().history.keys().filter(|other| other.0 == key.0).collect();
                keys.into_iter().for_each(|key| self.bury(key));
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

    fn expire(&mut self, key: Key, millis: Option<u64>) -> bool {
        let Some((kind, _)) = self.view().shown(key) else { return false };
        self.make_way(key, kind);
        self.write_expiry(key, SET, millis.map(|millis| self.view().now_ms + millis));
        true
    }

    /// Any write erases the other types. One that creates a key also erases expired data and old records.
    pub(super) fn make_way(&mut self, key: Key, kind: Type) -> Found {
        let before = self.find(key);
        let label = if let Type::Ruled(kind) = kind { kind.label() } else { "" };
        let stays = |other, member: &str| {
            other == kind || other == Type::Expiry || (other, member) == (Type::Declaration, label)
        };
        self.erase(key, |other, member| matches!(before, Found::None { .. }) || !stays(other, member));
        before
    }

    fn put(&mut self, key: Key, kind: Type, member: &'static str, action: Action) {
        let before = self.make_way(key, kind);
        self.write(key, kind, member, action);
        self.record_write(key, before);
        self.keep_deadline(key, before);
    }

    fn increment(&mut self, key: Key, kind: Type, member: &'static str, delta: Quarters) -> Reply {
        let before = self.make_way(key, kind);
        self.write(key, kind, member, Action::Increment(delta));
        let reply = Reply::Text(self.view().element(key, kind, member));
        self.record_write(key, before);
        self.keep_deadline(key, before);
        reply
    }

    fn remove(&mut self, key: Key, kind: Type, member: &str) {
        let before = self.make_way(key, kind);
        self.erase(key, |other_kind, other| (other_kind, other) == (kind, member));
        if self.view().held(key).is_none() {
            self.bury(key);
        }
        self.keep_deadline(key, before);
    }

    /// SET makes the key anew.
    fn set_string(&mut self, key: Key, action: Action, deadline: Option<u64>) {
        self.delete(key);
        let lifetime = if self.setting.records_lives { Lifetime::Born(deadline) } else { Lifetime::Undated(deadline) };
        self.write_string(key, action, lifetime);
    }

    /// APPEND and its kin let the key live on.
    pub(super) fn rewrite_string(&mut self, key: Key, action: Action) {
        let (view, shown) = (self.view(), self.view().shown(key));
        if !self.setting.records_lives {
            return self.set_string(key, action, shown.and_then(|(_, deadline)| deadline));
        }
        let sets = view.live(key).into_iter().filter(|write| shown.is_some_and(|shown| shown.0 == write.kind));
        let born = sets.filter_map(|set| set.birth()).max_by_key(|&born| view.history.writes_to(key)[born].time);
        let before = self.make_way(key, Type::String);
        self.write_string(key, action, Lifetime::Kept(born));
        self.record_write(key, before);
        self.keep_deadline(key, before);
    }

    fn copy(&mut self, source: Key, (kind, deadline): (Type, Option<u64>), target: Key, is_rename: bool) {
        let view = self.view();
        let elements = view.elements(source, kind);
        let mut states = if let Type::Ruled(kind) = kind { view.states(source, kind) } else { Default::default() };
        let (assign, is_counted) = view.register(source);
        let assign = assign.filter(|_| !is_counted).cloned();
        if is_rename {
            self.bury(source);
        }
        self.delete(target);
        if let Type::Ruled(kind) = kind {
            self.declare(target, kind);
        }
        for (member, text) in elements {
            let action = match kind {
                Type::String => return self.set_string(target, assign.unwrap_or(Action::Text(text)), deadline),
                Type::Ruled(_) => Action::State(states.remove(member).unwrap()),
                Type::Zset => Action::Score(Quarters::parse(&text).unwrap(), Rule::Always),
                _ => Action::Text(text),
            };
            self.write(target, kind, member, action);
        }
        if !matches!(kind, Type::Ruled(_)) {
            self.record_write(target, Found::None { heir_of: None });
        }
        if deadline.is_some() {
            self.write_expiry(target, SET, deadline);
        }
    }
}
