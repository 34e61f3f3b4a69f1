"""The paper's comparison with Hadoop: one PageRank, run in four ways."""
