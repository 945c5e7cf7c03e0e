"""The served controller.

Its state lives on one event loop, so an open stream costs no thread and can't starve a health
check. All that computes or touches the disk runs on other threads.
"""
