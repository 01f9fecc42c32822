"""A trial's tables, and the queries on them, by subject.

- A use case's transaction is one `with` block. The engine gives it its time limits.
- Keep nothing in a session, since a pooler may give the next transaction another. Use `SET LOCAL`
  and `locked_transaction`, never `SET` or `PREPARE`.
- Use no advisory locks: any role can take them. Ours lie in the schema `rebandit_locks`.
- A decision calls `find_key`, `lock_participant` and `record_point`. They save round trips, and
  hold none of a trial's rules. They read only the protocol's `reach`, and running sums.
- A change is one entry in `staff_actions`, which a trigger applies. A record's `log_position`, the
  log's length at the time, alone says which changes were in force for it.
- Take locks in this order: the study's gate (which decisions and enrolments share, and a change to
  the study takes alone), a participant, incidents, and last the study's row, which orders its log.
- Hold that row for milliseconds only. An update takes it only to commit, and begins again if an
  exclusion or amendment came in between.
- A process caches only what cannot change, such as a protocol or policy version.
"""
