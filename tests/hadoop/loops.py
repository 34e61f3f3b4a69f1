"""Steps in which only some of a reducer's input changes."""

# Each number counts up to 3 and is then deleted, while key 'z' sums those that were left.
COUNT_UP = """
    WITH t (k, v) AS (VALUES ('a', 0), ('b', 1), ('c', 2), ('d', 2))
    UNION UNTIL FIXPOINT BY k OR AFTER 3 ITERATIONS (
      SELECT k, v + 1, CASE WHEN v = 3 THEN 'delete' ELSE 'insert' END AS _op FROM t WHERE k < 'z'
      UNION ALL
      SELECT ReduceWrap('org.apache.hadoop.mapred.lib.LongSumReducer', g, v).{k, v}, 'insert'
      FROM (SELECT 'z' AS g, v FROM t WHERE k < 'z') GROUP BY g)"""

# Each iteration records the commonest value, as a reducer's cleanup gives it. That never changes,
# so it could be lost if only changed keys were reduced.
COMMONEST = """
    WITH t (k, v) AS (VALUES (1, 'common'), (2, 'common'), (3, 'rare'))
    UNION UNTIL FIXPOINT BY k OR AFTER 3 ITERATIONS (
      SELECT 3, v || '!' FROM t WHERE k = 3
      UNION ALL
      SELECT 10 + iteration(), arg_max(k, v)
      FROM (SELECT ReduceWrap('jobs.Samples.Commonest', v, k).{k, v}
            FROM t WHERE k < 10 GROUP BY v))
    SELECT * FROM t WHERE k > 10"""
