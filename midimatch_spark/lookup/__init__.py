"""Which recording does an excerpt come from?"""
