// Starts the report, whose data is in the page.

viewerOf(JSON.parse(byId("data").textContent));
