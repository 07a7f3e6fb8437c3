module rediscounter

go 1.21
