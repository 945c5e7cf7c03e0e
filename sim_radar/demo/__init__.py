"""The demos: several policies on one scene, through real radar and controller processes."""
