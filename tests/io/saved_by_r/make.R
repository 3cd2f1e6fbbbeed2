# Writes the files in this folder: Rscript make.R. The tests read them and do not need R.
ll <- -matrix(1:12, 3, 4) / 8
ll[2, 3] <- -Inf
ll[3, 4] <- NA
theta <- c(0.5, 1.5, 2.5, 3.5)
first <- structure(ll, params = theta, class = "simll")
second <- structure(2 * ll, params = 1:4, weights = c(1, 2, 3, 4), class = "simll")
wide <- data.frame(theta, t(ll))
long <- data.frame(sim = factor(rep(letters[1:4], each = 3)), theta = rep(theta, each = 3),
                   piece = rep(1:3, 4), loglik = c(ll))
helper <- compiler::cmpfun(function(x) stop("never run"))
set.seed(1)
save(first, second, ll, theta, wide, long, helper, .Random.seed, file = "workspace.RData")
saveRDS(first, "xz.rds", compress = "xz")
saveRDS(first, "bzip2.rds", compress = "bzip2")
saveRDS(first, "ascii.rds", ascii = TRUE, compress = FALSE)
saveRDS(first, "plain_version_2.rds", version = 2, compress = FALSE)
saveRDS(list(ll = ll, params = theta), "list.rds")
saveRDS(ll, "matrix.rds")
saveRDS(theta, "theta.rds", compress = FALSE)
write.csv(wide, "wide.csv")
write.csv2(long, "long_csv2.csv")
write.table(long, "long.txt")
write.table(ll, "matrix.txt")
write.table(ll, "matrix_no_header.txt", col.names = FALSE)
returns <- data.frame(day = as.Date("2020-03-03") - 0:2, r = c(3.5, NA, 1.5))
saveRDS(returns, "returns.rds")
