"""The paper's graphs, outcome models, rival designs and tables."""
