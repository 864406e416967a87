# Databricks notebook source
# MAGIC %md
# MAGIC # Sample tables
# MAGIC Makes a small marketplace in the current schema, as five views that the other notebooks
# MAGIC read by default. 1,200 buyers live in 20 towns, and four purchases in five are made at
# MAGIC home.

# COMMAND ----------

if "spark" not in globals():
    from local_runtime import spark

PURCHASES = """
    SELECT concat('buyer-', id % 1200) AS unit,
           concat('listing-', town, '-', pmod(xxhash64(id, {period}, 2), 25)) AS item
    FROM (
        SELECT id, if(pmod(xxhash64(id, {period}), 5) > 0, id, xxhash64(id, {period}, 1)) AS place,
               pmod(place, 20) AS town
        FROM range(9600)
    )
"""
VIEWS = {
    "orders": PURCHASES.format(period=0),
    "later_orders": PURCHASES.format(period=1),
    "history": """
        SELECT unit, 10 + pmod(xxhash64(unit), 100) / 10 AS spend_before,
               spend_before + pmod(xxhash64(unit, 1), 100) / 25 AS spend
        FROM (SELECT concat('buyer-', id) AS unit FROM range(1200))
    """,
    "past_assignment": """
        SELECT concat('buyer-', id) AS unit, id % 20 AS cluster,
               if(id % 20 < 10, 'treatment', 'control') AS arm
        FROM range(1200)
    """,
    # Treatment adds 2, and treated rivals take up to 1 away: the total effect is 1.
    "past_outcomes": """
        WITH buyers AS (
            SELECT unit, item, if(arm = 'treatment', 1, 0) AS treated
            FROM bipclust_orders JOIN bipclust_past_assignment USING (unit)
        ),
        doses AS (SELECT item, avg(treated) AS dose FROM buyers GROUP BY item)
        SELECT unit, spend_before, spend + 2 * treated - avg(dose) AS spend
        FROM buyers JOIN doses USING (item) JOIN bipclust_history AS history USING (unit)
        GROUP BY unit, spend_before, history.spend, treated
    """,
}
for name, query in VIEWS.items():
    spark.sql(f"CREATE OR REPLACE VIEW bipclust_{name} AS {query}")
