"""X, as the engine sees it: products, Gram matrices and a few facts about its columns."""
