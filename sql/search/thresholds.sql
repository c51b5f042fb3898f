-- The numbers that a search decides by. The planner folds these functions into constants, whereas a
-- PL/pgSQL constant would be evaluated in every search.

-- In standard deviations. Further out, the second sum in sql/indexes/lift.sql starts to matter.
CREATE OR REPLACE FUNCTION cdr._farthest_reach() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 12;
-- A field's graph helps once the field has this share of the weight, and a quarter more than its due.
CREATE OR REPLACE FUNCTION cdr._dominant_share() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.4;
-- The rows to score where a space's points give only roughly the true order.
CREATE OR REPLACE FUNCTION cdr._rough_rerank() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 100;
-- A deeper row needs a wider walk, but only by this power of its depth.
CREATE OR REPLACE FUNCTION cdr._depth_power() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.8;
-- pgvector walks at most this wide. An iterative scan goes on from there, for as long as rows are read.
CREATE OR REPLACE FUNCTION cdr._widest_walk() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 1000;
-- A walk for this share of the rows takes about twice as long as one for all.
CREATE OR REPLACE FUNCTION cdr._least_share() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 1 / 3.0;
-- With less than this part of the rows that were expected, a walk should have been a third wider.
CREATE OR REPLACE FUNCTION cdr._least_yield() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.7;
-- By chance alone, a third of the results would come from past this part of the candidates.
CREATE OR REPLACE FUNCTION cdr._late_part() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 2 / 3.0;
-- By chance alone, the results would be late by twice this part of the other candidates, on average.
CREATE OR REPLACE FUNCTION cdr._long_delay() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.25;
-- Within this many times the resolution, rounding may still be what set the order.
CREATE OR REPLACE FUNCTION cdr._near_rounding() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 7;
-- With this many exact matches in one walk, the key's index is taken to meet them soon.
CREATE OR REPLACE FUNCTION cdr._many_matches() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 80;
