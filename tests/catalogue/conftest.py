from store_samples import *  # noqa: F403
