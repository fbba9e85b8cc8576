use: anfis1
