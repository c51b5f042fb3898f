-- The numbers that a search decides by. The planner folds these functions into constants, whereas a
-- PL/pgSQL constant would be evaluated in every search.

-- In standard deviations. Further out, the second sum of a layout of pools starts to matter.
CREATE OR REPLACE FUNCTION cdr._farthest_reach() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 12;
-- A field's graph helps once the field has this share of the weight, and a quarter more than its due.
CREATE OR REPLACE FUNCTION cdr._dominant_share() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.4;
-- The rows to score where a space's points give only roughly the true order.
CREATE OR REPLACE FUNCTION cdr._rough_walk() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 100;
-- More results need a wider walk, but only by this power of their number.
CREATE OR REPLACE FUNCTION cdr._depth_power() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.8;
-- pgvector walks at most this wide. An iterative scan goes on from there, for as long as rows are read.
CREATE OR REPLACE FUNCTION cdr._widest_walk() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 1000;
-- Each plan is this much wider than the last, so all those before it cost half of it.
CREATE OR REPLACE FUNCTION cdr._widening() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 3;
-- Means of two rows have about 1.5 times the usual contrast and need walks seven times as wide, which is this
-- power of it. For means of many rows, the factor levels off.
CREATE OR REPLACE FUNCTION cdr._contrast_power() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 5;
CREATE OR REPLACE FUNCTION cdr._most_for_contrast() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 20;
-- Results with this margin are a cluster of their own. Those of a mean of rows stayed under half of it.
CREATE OR REPLACE FUNCTION cdr._clear_margin() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.4;
-- Walks may cost this part of a scan. They read memory at random, and may end in the scan after all.
CREATE OR REPLACE FUNCTION cdr._worthwhile() RETURNS float8 IMMUTABLE PARALLEL SAFE RETURN 0.6;
-- With this many exact matches in one walk, the key's index is taken to meet them soon.
CREATE OR REPLACE FUNCTION cdr._many_matches() RETURNS integer IMMUTABLE PARALLEL SAFE RETURN 80;
