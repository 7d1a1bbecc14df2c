# Writes the R data files in this folder: Rscript make.R
wages <- data.frame(
  id = c("01", "1", "A"), year = 2001:2003, sector = factor(c("farm", NA, "Büro")),
  date = as.Date(c("2001-03-15", "2002-04-01", NA)), wage = c(1234.5, NA, -0.75), hours = c(40L, NA, 35L)
)
class(wages) <- c("tbl_df", "tbl", "data.frame")
other <- data.frame(x = 1:2, row.names = c("a", "b"))
save(wages, file = "one.RData")
save(wages, other, file = "two.rda", compress = "xz")
saveRDS(wages, "one.rds")
