"""Notice problems, tell staff of them, and show how a study is doing."""
